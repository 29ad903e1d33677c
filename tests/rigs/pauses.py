"""Lets a test that measures time run again if the machine stood still while it ran.

While a hypervisor pauses the machine the lab stands still too: after 100 ms, a 20 Mbit/s shaper
really carries 18.1 in that second. Only a test marked `timed` is repeated, only for a failed
assertion, only if one single stall was long enough to explain it, and at most twice.
"""

import os
import subprocess
import sys
from contextlib import contextmanager
from functools import cache

import pytest

LEAST_STALL_MS = 20  # in one second, this is the 2 % that the tests allow a rate
_MOST_RERUNS = 2

# One thread for each core, at real-time priority where that is allowed, so that the tests' own load
# is no stall. It prints the longest wait beyond its sleep once its input closes.
_WATCHER = """
import contextlib, os, select, sys, threading, time
def watch(core):
    with contextlib.suppress(AttributeError, OSError):
        os.sched_setaffinity(0, {core})
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))
    before = time.monotonic()
    while not select.select([0], [], [], 0.01)[0]:
        now = time.monotonic()
        stalls[0], before = max(stalls[0], now - before - 0.01), now
    stalls[0] = max(stalls[0], time.monotonic() - before - 0.01)
stalls = [0]
threads = [threading.Thread(target=watch, args=[core]) for core in range(int(sys.argv[1]))]
for thread in threads: thread.start()
print(flush=True)
for thread in threads: thread.join()
print(1000 * stalls[0])
"""


class MachinePausedError(Exception):
    """The only failure after which a test runs again."""


@contextmanager
def stall_watcher():
    command = [sys.executable, "-IS", "-c", _WATCHER, str(os.cpu_count())]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as watcher:
        watcher.stdout.readline()
        longest_ms = cache(lambda: float(watcher.communicate()[0]))
        try:
            yield longest_ms
        finally:
            longest_ms()


def pytest_collection_modifyitems(items):
    for item in items:
        if item.get_closest_marker("timed"):
            item.add_marker(pytest.mark.flaky(reruns=_MOST_RERUNS, only_rerun="MachinePausedError"))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    if not item.get_closest_marker("timed"):
        return (yield)
    with stall_watcher() as longest_ms:
        try:
            return (yield)
        except AssertionError as failure:
            if (stall_ms := longest_ms()) < LEAST_STALL_MS:
                raise
            raise MachinePausedError(
                f"{failure}\n(after a stall of {stall_ms:.0f} ms)"
            ) from failure
