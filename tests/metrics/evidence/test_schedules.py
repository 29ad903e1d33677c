"""When a monitor tests, and what that may cost, on a simulated clock."""

import random
from datetime import UTC, datetime
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pathgauge.base.zones import zone_named
from pathgauge.metrics.evidence import budget
from pathgauge.metrics.evidence.contract import Contract, Speeds
from pathgauge.metrics.evidence.line.log import LineLog
from pathgauge.metrics.evidence.runs import runs_of
from pathgauge.metrics.evidence.verdict import judge
from pathgauge.metrics.monitor.memory import Memory
from pathgauge.metrics.monitor.setup import Setup
from tests.rigs.histories import BERLIN, local, saved_test
from tests.rigs.simulation import TRACKING, Path, Simulation

ZONE = zone_named(BERLIN)
DAY_S = 86_400


def follow(rule, start, days, unusable=0.0, **options):
    contract, chance = Contract(rule, {"down": Speeds(normal=80)}), random.Random(str(start))
    memory = Memory(Setup(zone=ZONE, loads=(), contract=contract, **options))
    now_s, runs = start.timestamp(), []
    while (now_s := max(now_s, memory.due_s(now_s)) + 2) < start.timestamp() + days * DAY_S:
        report = saved_test(
            datetime.fromtimestamp(now_s, UTC), 90, masked=chance.random() < unusable
        )
        memory.add(report, is_own=True)
        runs += runs_of(report)
        now_s += 21
    return runs, judge(contract, runs, LineLog(), ZONE)


@pytest.mark.parametrize("every_s", [60, 3600])
def test_the_plain_schedule_starts_at_once_and_varies_its_gaps(every_s):
    start = local(2026, 6, 1)
    runs, _ = follow("plain", start, every_s / 500, every_s=every_s)
    gaps_s = [later.at_s - earlier.at_s for earlier, later in pairwise(runs)]
    assert runs[0].at_s == start.timestamp() + 2
    assert max(60, 0.9 * every_s) <= min(gaps_s) < max(gaps_s) <= 1.1 * every_s + 2
    assert sum(gaps_s) / len(gaps_s) == pytest.approx(every_s, rel=0.02, abs=5)


@pytest.mark.parametrize("unusable", [0, 0.15])
@pytest.mark.parametrize("hour", [0, 9, 19, 21, 23])
@pytest.mark.parametrize("day", [(3, 27), (10, 23), (6, 1)])
def test_following_a_rules_schedule_gives_its_verdict(day, hour, unusable):
    start = local(2026, *day, hour, 30)
    for rule, days in (("bnetza", 9 if unusable else 6), ("fcc", 8)):
        assert follow(rule, start, days, unusable)[1].outcome == "met"


@pytest.mark.parametrize("rule", ["bnetza", "fcc"])
def test_a_schedule_wastes_no_test(rule):
    _, verdict = follow(rule, local(2026, 3, 25, 10), 6)
    assert verdict.left_out == []


@pytest.mark.parametrize("rule", ["bnetza", "fcc"])
def test_failing_tests_are_not_repeated_without_end(rule):
    runs, _ = follow(rule, local(2026, 6, 1), 2, unusable=1)
    assert 10 <= len(runs) <= 40


@given(st.floats(0, 1e12), st.none() | st.floats(0.1, 1e4), st.integers(2, 40))
def test_a_test_is_allowed_only_if_its_worst_case_fits(free_bytes, line_mbps, load_s):
    if limit_mbps := budget.limit_mbps(free_bytes, line_mbps, load_s, 2):
        assert budget.worst_case_bytes(limit_mbps, load_s, 2) <= free_bytes
        assert limit_mbps > (line_mbps or 0)


@pytest.mark.parametrize("path_mbps", [2, 100])
def test_the_worst_case_covers_what_a_test_sends(direction, path_mbps):
    sent = []

    def count(datagram, _):
        sent.append(len(datagram) + 28)
        return datagram

    path = Path(path_mbps, delay_ms=100, tamper=count)
    Simulation(direction, path, max_bandwidth_mbps=5, duration_s=3, **TRACKING).run()
    assert 500_000 < sum(sent) <= budget.worst_case_bytes(5, 3, 1)


def test_a_month_ends_at_local_midnight():
    assert budget.month_of(local(2026, 12, 31, 23).timestamp(), ZONE) == ("2026-12", 3600)
    assert budget.month_of(local(2027, 1, 1).timestamp(), ZONE) == ("2027-01", 31 * DAY_S)
