"""The native engine's worker threads: what they cost, and which flows share one."""

import os
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, closing, suppress
from pathlib import Path

import pytest

from pathgauge.metrics.capacity.load import SenderConfig, Steering, Stream
from tests.rigs.processes import wait_for

native = pytest.importorskip("pathgauge.engine.native", exc_type=ImportError)

# In a fresh process, since the allocator's habits depend on all that it has done before.
PROGRAM = """
import mmap
import socket
from pathlib import Path
from pathgauge.engine import _native

def resident_pages():
    return int(Path("/proc/self/statm").read_text().split()[1])

with socket.socket(type=socket.SOCK_DGRAM) as sock:
    before = resident_pages()
    for _ in range(10):
        _native.close(_native.open_sender(sock.fileno(), 28, 0, 1, False, False))
    print((resident_pages() - before) * mmap.PAGESIZE)
"""


@pytest.mark.lab  # the kernel decides which pages are resident
def test_workers_that_come_and_go_leave_no_memory_behind():
    """A worker's buffers are megabytes that a slow flow never touches."""
    assert int(subprocess.check_output([sys.executable, "-c", PROGRAM])) < 2**20


def workers():
    count = 0
    for thread in Path("/proc/self/task").iterdir():
        with suppress(FileNotFoundError, ProcessLookupError):  # it has just ended
            count += (thread / "comm").read_text() == "pathgauge-load\n"
    return count


def test_slow_senders_share_a_worker_and_spread_out_without_a_gap_once_they_are_fast():
    with ExitStack() as stack:
        senders, sinks = [], []
        for _ in range(4):
            near, far = map(stack.enter_context, socket.socketpair(type=socket.SOCK_DGRAM))
            senders.append(
                stack.enter_context(closing(native.NativeSender(near, SenderConfig(28, 0))))
            )
            sinks.append(far)
            far.settimeout(10)

        def numbers_at(per_s):
            for sender in senders:
                sender.steer(Steering((Stream(100, per_s),), time.monotonic_ns() + 60 * 10**9))
            return [[int.from_bytes(far.recv(100)[4:8]) for _ in range(20)] for far in sinks]

        assert numbers_at(200) == [list(range(1, 21))] * 4
        wait_for(lambda: workers() == 1)
        assert numbers_at(900) == [list(range(21, 41))] * 4
        wait_for(lambda: workers() == min(4, len(os.sched_getaffinity(0))))
    wait_for(lambda: workers() == 0)
