"""The terminal, pipes and files."""

import csv
import fcntl
import json
import os
import pty
import re
import struct
import subprocess
import termios
from contextlib import suppress

import pytest
from click.testing import CliRunner

from pathgauge.cli.main import COMMANDS, load, pathgauge
from tests.rigs.processes import KEY, PATHGAUGE, PATIENT

BRIEF = ("--down", "--duration", 1, "--max-bandwidth", 5, "--sub-interval", "250ms", *PATIENT)


def on_a_terminal(*arguments, columns, env):
    ours, theirs = pty.openpty()
    fcntl.ioctl(theirs, termios.TIOCSWINSZ, struct.pack("HHHH", 24, columns, 0, 0))
    env = {"PATHGAUGE_KEY": KEY, "TERM": "xterm", "LC_ALL": "C.UTF-8"} | env
    env = {name: value for name, value in os.environ.items() if name != "NO_COLOR"} | env
    output = b""
    with subprocess.Popen(
        [*PATHGAUGE, *map(str, arguments)], stdout=theirs, stderr=theirs, env=env
    ):
        os.close(theirs)
        with suppress(OSError):  # the end of a terminal's output
            while part := os.read(ours, 4096):
                output += part
    os.close(ours)
    return output.decode()


@pytest.mark.parametrize(("columns", "env"), [(120, {}), (40, {"NO_COLOR": "1"})])
def test_the_live_display_fits_and_gives_way_to_the_summary(local, columns, env, timed):
    output = on_a_terminal("test", local.serve().address, *BRIEF, columns=columns, env=env)
    *frames, summary = output.split("\x1b[K\x1b[C\x1b[J\r")
    assert (len(frames), bool(re.search(r"\x1b\[\d+m", output))) == (4, not env)
    last = re.sub(r"\x1b\[[?\d]*[a-zA-Z]", "", frames[-1]).splitlines()
    assert all(words in frames[-1] for words in ("Mbit/s", "█", "4/4", "loss", "round trip"))
    assert max(map(len, last)) <= min(columns, 80)
    assert "Mbit/s" in summary.splitlines()[1]
    if timed:
        assert "at least" in summary.splitlines()[1]
    assert max(map(len, summary.splitlines())) <= 80


def test_through_a_pipe_progress_is_plain_lines(local):
    client = local.start_test(local.serve().address, *BRIEF).wait()
    assert (len(client.stderr.splitlines()), "\x1b" in client.stdout + client.stderr) == (4, False)


def test_each_event_is_flushed_at_once_and_a_reader_that_leaves_ends_the_test(local, tmp_path):
    server, saved = local.serve(), tmp_path / "results.jsonl"
    arguments = ["test", server.address, *BRIEF, "--duration", 60, "--jsonl", "--output", saved]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    env = os.environ | {"PATHGAUGE_KEY": KEY}
    with subprocess.Popen([*PATHGAUGE, *map(str, arguments)], env=env, **pipes) as client:
        first = json.loads(client.stdout.readline())
        client.stdout.close()
        assert (client.stderr.read(), client.wait(10)) == (b"", 1)
    assert (first["event"], first["sub_interval"]["number"]) == ("sub_interval", 1)
    assert server.wait_for_event("test")["cause"] is None
    assert json.loads(saved.read_text())["error"]["code"] == "interrupted"


def test_the_last_event_is_the_result_even_of_a_wrong_command(local):
    done = local.start_test(local.serve().address, *BRIEF, "--jsonl").wait()
    assert (len(done.events("sub_interval")), done.events("result")[0]["ok"]) == (4, True)
    wrong = local.start_test("127.0.0.1:9", "--jsonl", "--csv").wait()
    assert (wrong.code, wrong.events("result")[0]["error"]["code"]) == (2, "usage")


def test_csv_has_a_row_for_each_sub_interval_or_probe(local):
    done = local.start_test(local.serve().address, *BRIEF, "--csv", "--note", "=1+1").wait()
    rows = list(csv.DictReader(done.stdout.splitlines()))
    assert [(row["number"], row["note"]) for row in rows] == [
        (number, "'=1+1") for number in "1234"
    ]
    shape = ("--metric", 1, "--duration", "60ms")
    rows = list(
        csv.DictReader(
            local.pathgauge("latency", "--calibrate", *shape, "--csv").stdout.splitlines()
        )
    )
    assert [(row["sequence"], row["lost"]) for row in rows] == [
        (number, "False") for number in "012"
    ]


@pytest.mark.parametrize("name", COMMANDS)
def test_each_command_has_help_with_an_example(name):
    text = (
        CliRunner()
        .invoke(pathgauge, [name, "--help"], prog_name="pathgauge", terminal_width=78)
        .output
    )
    assert f"pathgauge {name}" in text.partition("Example")[2]
    assert max(map(len, text.splitlines())) <= 80


@pytest.mark.parametrize("name", sorted(set(COMMANDS) - {"udpst"}))
def test_the_short_help_fits_a_screen_and_each_option_has_a_sentence(name):
    text = CliRunner().invoke(pathgauge, [name, "-h"], terminal_width=78).output
    assert len(text.splitlines()) <= 36
    for option in (each for group in load(name).headings.values() for each in group):
        assert re.fullmatch(r"[A-Z].{10,}\.", option.help) and "[default" not in option.help


def test_the_help_takes_its_defaults_from_the_api():
    text = " ".join(CliRunner().invoke(pathgauge, ["test", "--help"]).output.split())
    for flag, default in {
        "--duration": "10s",
        "--sub-interval": "1s",
        "--low-delay": "30ms",
        "--max-loss": "1%",
        "--algorithm": "tracking",
        "--wait": "--wait",
    }.items():
        assert text.partition(f" {flag} ")[2].partition("[default: ")[2].startswith(f"{default}]")


def test_the_man_page_has_every_flag_and_formats_without_a_warning(local, need, tmp_path):
    (page := tmp_path / "pathgauge.1").write_text(local.pathgauge("man").stdout)
    shown = local.run(need("man"), "--warnings", "-l", page, env={"MANWIDTH": "100"})
    assert (shown.code, shown.stderr) == (0, "")
    flags = {flag for name in COMMANDS for each in load(name).params for flag in each.opts}
    assert {flag for flag in flags if flag[0] == "-" and flag not in shown.stdout} == set()


def test_completion(local):
    assert "_PATHGAUGE_COMPLETE" in local.pathgauge("completion", "bash").stdout
    for words, at, expected in (
        ("pathgauge la", 1, "latency"),
        ("pathgauge test --qu", 2, "--quick"),
    ):
        env = {"_PATHGAUGE_COMPLETE": "bash_complete", "COMP_WORDS": words, "COMP_CWORD": str(at)}
        assert local.pathgauge(env=env).stdout.split() == [f"plain,{expected}"]
