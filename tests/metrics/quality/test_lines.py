"""Whole quality tests on seeded lines: each grade, warning and piece of advice against the truth."""

import re

import pytest

from pathgauge.metrics.quality.scores import GRADES
from tests.rigs.links import Link
from tests.rigs.quality_runs import EARLIER_S, QualityRun, seeded_line

SAMPLE = (4, 5, 6, 7, 8)  # one of each kind that has a fault
SEEDS = [
    pytest.param(seed, marks=() if seed in SAMPLE else pytest.mark.exhaustive)
    for seed in range(200)
]
# The kinds of line of which each warning is true.
TRUE_OF = {
    "already_queued": {"full", "shared"},
    "shared": {"full", "shared"},
    "varying": {"varying", "full", "shared"},
    "stalled": {"stall", "varying"},
    "lossy": {"lossy", "full", "shared", "varying"},  # a link that is overrun drops probes too
}


def check_warnings(line, run):
    for code in run.codes - {"not_filled"}:
        assert line.kind in TRUE_OF[code], code
    needed = {
        "full": {"already_queued", "shared"},
        "shared": {"already_queued", "shared", "varying"},
        "lossy": {"lossy"},
        "stall": {"stalled"},
    }
    assert line.kind not in needed or run.codes & needed[line.kind]
    if line.kind in ("clean", "slotted", "aqm", "short"):
        assert not run.codes


def check_grade(line, run):
    verdict, links = run.verdict, (line.down, line.up)
    if line.kind in ("full", "lossy", "stall"):
        assert verdict.at_best or verdict.grade == "F"
        assert verdict.reaches("D") is False
    if line.kind == "varying":
        return
    # No load can add more than both buffers, with a packet's time and the slots.
    most_ms = sum(each.queue_ms + 2 * each.slot_ms + 10 for each in links)
    assert GRADES[verdict.grade] <= min(ms for ms in GRADES.values() if ms > most_ms)
    if not (verdict.at_best or line.kind == "aqm"):
        assert GRADES[verdict.grade] > 0.8 * max(each.queue_ms for each in links) - 10


def check_advice(line, run):
    advice = run.verdict.advice
    assert "warning" not in advice or "not_filled" in run.codes
    if "needs no shaper" in advice:
        assert line.kind not in ("full", "shared", "lossy", "stall")
        assert line.kind == "aqm" or max(line.down.queue_ms, line.up.queue_ms) < 40
    for is_bound, rate, way in re.findall(r"(at most )?([\d.]+) Mbit/s (down|up)", advice):
        phase = next(each for each in run.course.phases if each.name == way)
        first_s = EARLIER_S + round(phase.from_s)
        offered = getattr(line, way).offered_mbps(first_s + max(1, int(phase.duration_s)))[first_s:]
        if line.kind == "stall":
            offered = [max(offered)]
        # Only under the link's rate does a shaper take the queue. Far under it, it wastes the line.
        assert float(rate) < min(offered)
        assert is_bound or float(rate) > 0.75 * min(offered)
        assert line.kind not in ("full", "lossy")


@pytest.mark.parametrize("seed", SEEDS)
def test_what_is_said_of_a_line_is_true(seed):
    line = seeded_line(seed)
    run = QualityRun(line.down, line.up)
    for check in (check_warnings, check_grade, check_advice):
        check(line, run)


def test_a_shapers_burst_is_no_varying_link():
    down = Link([8.0] * round(1000 * (EARLIER_S + 4.3)) + [4.0] * 40_000, 150, 10, length_ms=60_000)
    run = QualityRun(down, Link(2, 20, 10, length_ms=60_000))
    assert max(each.mbps for each in run.course.kept["down"].loads["down"].whole) > 7
    assert "varying" not in run.codes and "cake-autorate" not in run.verdict.advice
