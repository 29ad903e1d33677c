"""A worker's buffers are megabytes that a slow flow never touches, and so must cost nothing."""

import subprocess
import sys

import pytest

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


def test_workers_that_come_and_go_leave_no_memory_behind():
    pytest.importorskip("pathgauge.engine.native")
    assert int(subprocess.check_output([sys.executable, "-c", PROGRAM])) < 2**20
