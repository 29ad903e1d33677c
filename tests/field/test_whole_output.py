"""Whole records or none, no traceback, and nothing left in the way."""

import fcntl
import json
import os
import resource
import signal
import subprocess
import time
from pathlib import Path

import pytest

from tests.rigs.processes import PATHGAUGE, unread_bytes, wait_for

STORED = Path(__file__).parents[1] / "data/stored/schema-1.jsonl"
PIPE_BYTES = 4096


def run(*arguments, most_bytes=None, **options):
    """With `most_bytes`, no file can grow past that size, as on a full disk."""

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (most_bytes, most_bytes))

    return subprocess.run(
        [*PATHGAUGE, *map(str, arguments)],
        **{"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options,
        preexec_fn=None if most_bytes is None else limit,
        env=os.environ | {"PYTHONDONTWRITEBYTECODE": "1"},
        text=True,
        timeout=30,
    )


@pytest.mark.parametrize("unbuffered", ["1", ""])
@pytest.mark.parametrize("is_read", [True, False], ids=["read late", "never read"])
@pytest.mark.lab  # the kernel decides when a pipe is full, and the reader must come in time
def test_a_signal_while_the_pipe_is_full_cuts_no_line(local, unbuffered, is_read):
    shape = ("--metric", "draft-7-mean", "--interval", "2ms", "--duration", 0.2, "--raw")
    command = [
        *PATHGAUGE,
        "latency",
        local.reflect().address,
        *map(str, shape),
        "--watch",
        "--jsonl",
    ]
    environment = os.environ | {"PYTHONUNBUFFERED": unbuffered}
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=environment) as watcher:
        try:
            fcntl.fcntl(watcher.stdout, fcntl.F_SETPIPE_SZ, PIPE_BYTES)
            wait_for(lambda: unread_bytes(watcher.stdout) == PIPE_BYTES)
            watcher.send_signal(signal.SIGTERM)
            time.sleep(0.3) if is_read else watcher.wait(10)
            lines = watcher.stdout.read().decode().splitlines()
        finally:
            watcher.kill() if watcher.poll() is None and not is_read else watcher.wait(10)
    assert [json.loads(line) for line in lines][-1]["error"]["code"] == "interrupted"
    assert watcher.returncode == 130


def test_a_non_blocking_pipe_gets_all_of_it():
    reading, writing = os.pipe2(os.O_NONBLOCK)
    fcntl.fcntl(writing, fcntl.F_SETPIPE_SZ, PIPE_BYTES)
    with subprocess.Popen([*PATHGAUGE, "schema"], stdout=writing) as process:
        os.close(writing)
        wait_for(lambda: unread_bytes(reading))
        time.sleep(0.1)
        os.set_blocking(reading, True)
        with os.fdopen(reading) as pipe:
            assert "$defs" in json.load(pipe)
    assert process.returncode == 0


@pytest.mark.parametrize("arguments", [["schema"], ["report", STORED]], ids=["json", "text"])
def test_a_full_disk_leaves_no_part_of_a_record(tmp_path, arguments):
    path = tmp_path / "out"
    path.write_text("before\n")
    with path.open("a") as file:
        done = run(*arguments, stdout=file, most_bytes=100)
    assert (done.returncode, path.read_text()) == (1, "before\n")
    assert "Cannot write the output" in done.stderr


@pytest.mark.parametrize("arguments", [["--version"], ["--help"], ["registry"], ["udpst", "-S"]])
@pytest.mark.parametrize("redirection", [">&-", ">/dev/full", ">&- 2>&-"])
def test_output_that_cannot_be_written_fails_without_a_traceback(arguments, redirection):
    script = ["sh", "-c", f'"$@" {redirection}', "sh", *PATHGAUGE, *arguments]
    done = subprocess.run(script, capture_output=True, text=True)
    assert done.returncode == 1
    assert done.stderr.startswith("error: Cannot write") or "2>" in redirection


@pytest.mark.parametrize("redirection", ["2>&-", "2>/dev/full"])
def test_a_measurement_needs_no_standard_error(local, redirection):
    shape = ("--metric", "draft-7-mean", "--interval", "50ms", "--duration", 1.2)
    command = (*PATHGAUGE, "latency", local.reflect().address, *shape)
    done = local.run("sh", "-c", f'"$@" {redirection}', "sh", *command)
    assert (done.code, "0 lost" in done.stdout) == (0, True)


def test_keygen_on_a_full_disk_leaves_nothing_in_the_way(tmp_path):
    path = tmp_path / "pathgauge.key"
    failed = run("keygen", "--key-file", path, most_bytes=10)
    assert (failed.returncode, "Cannot write" in failed.stderr, path.exists()) == (1, True, False)
    path.touch(0o644)  # as a crash would leave it
    assert run("keygen", "--key-file", path).returncode == 0
    assert (first := path.read_text(), path.stat().st_mode & 0o77) == (first, 0)
    assert run("keygen", "--key-file", path, "--key-id", 1, most_bytes=80).returncode == 1
    assert path.read_text() == first
