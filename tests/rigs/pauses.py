"""Tells a failure on a paused virtual machine from any other, so that only that one is run again.

While a hypervisor pauses the machine the lab stands still too: after 100 ms, a 20 Mbit/s shaper
really carries 18.1 in that second. A failure in every attempt still fails.
"""

import os
from pathlib import Path

import pytest

_LEAST_PAUSE_MS = 100  # summed over the cores; a quiet host takes about 10 ms in a test
_REAL_TIME_FIXTURES = {"lab", "local"}


class MachinePausedError(Exception):
    """`--only-rerun` in pyproject.toml names this."""


def stolen_ms():
    stat = Path("/proc/stat")
    return (
        int(stat.read_text().split()[8]) * 1000 / os.sysconf("SC_CLK_TCK") if stat.exists() else 0
    )


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    before_ms = stolen_ms()
    try:
        return (yield)
    except Exception as failure:
        paused_ms = stolen_ms() - before_ms
        if paused_ms < _LEAST_PAUSE_MS or _REAL_TIME_FIXTURES.isdisjoint(item.fixturenames):
            raise
        raise MachinePausedError(f"{failure}\n(with {paused_ms:.0f} ms stolen)") from failure
