"""`pathgauge trace` on loopback."""

import csv
import signal

import pytest


def test_a_trace_is_shown_saved_and_shown_again(local, tmp_path):
    done = local.pathgauge("trace", "127.0.0.1", "-n", "--udp", "--output", tmp_path / "saved")
    assert done.code == 0
    assert "Too few probes" in done.stdout
    assert done.stdout in local.pathgauge("report", tmp_path / "saved").stdout
    [row] = csv.DictReader(
        local.pathgauge("report", tmp_path / "saved", "--csv").stdout.split("\n")
    )
    assert (row["hop"], row["address"], row["name"], row["reached"]) == (
        "1",
        "127.0.0.1",
        "",
        "True",
    )


def test_watching_without_a_terminal_shows_progress_and_what_there_is_at_the_end(local):
    watching = local.start("trace", "127.0.0.1", "-n", "--watch", "--home-hops", 0)
    watching.wait_for_text("hop 1 answers in")
    watching.signal(signal.SIGINT)
    assert watching.wait().code == 130
    assert "  1  access" in watching.stdout and "error" not in watching.stderr


@pytest.mark.parametrize(
    ("options", "said"),
    [
        (["--udp", "--icmp"], "exclude each other"),
        (["--icmp", "--port", 53], "--port"),
        (["--home-hops", 99], "--home-hops"),
    ],
)
def test_a_wrong_option_is_named(local, options, said):
    done = local.pathgauge("trace", "127.0.0.1", *options)
    assert done.code == 2
    assert said in done.stderr
