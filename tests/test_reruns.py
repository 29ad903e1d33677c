"""The rule by which a test may run again."""

import subprocess
import sys
from pathlib import Path

import pytest

TESTS = """
import os, signal, time
from pathlib import Path
import pytest
from tests.rigs import pauses

def stall(name):
    with Path("runs").open("a") as runs:
        runs.write(name + " ")
    watchers = Path(f"/proc/self/task/{os.getpid()}/children").read_text().split()
    for number in (signal.SIGSTOP, signal.SIGCONT):
        for watcher in watchers:
            os.kill(int(watcher), number)
        time.sleep(0.1)

@pytest.mark.timed
def test_timed():
    stall("timed")
    assert False

@pytest.mark.timed
def test_crash():
    stall("crash")
    raise KeyError

def test_unmarked():
    stall("unmarked")
    assert False

@pytest.mark.timed
def test_short_stall(monkeypatch):
    monkeypatch.setattr(pauses, "LEAST_STALL_MS", 60_000)
    stall("short")
    assert False
"""


@pytest.mark.lab  # it makes real stalls, and measures them
def test_only_a_timed_assertion_after_a_long_stall_runs_again_and_only_twice(tmp_path):
    (tmp_path / "test_it.py").write_text(TESTS)
    root = Path(__file__).parents[1]
    options = ["-p", "tests.rigs.pauses", "-p", "no:cacheprovider", "-o", f"pythonpath={root}"]
    done = subprocess.run(
        [sys.executable, "-m", "pytest", *options], cwd=tmp_path, capture_output=True
    )
    assert b"4 failed" in done.stdout
    runs = (tmp_path / "runs").read_text().split()
    assert runs == ["timed", "timed", "timed", "crash", "unmarked", "short"]
