"""Each condition of each rule, on both sides of its boundary."""

from datetime import timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pathgauge import Caveat
from pathgauge.base.zones import zone_named
from pathgauge.metrics.evidence.contract import Contract, Speeds
from pathgauge.metrics.evidence.line.log import LineLog
from pathgauge.metrics.evidence.records import Outage
from pathgauge.metrics.evidence.runs import runs_of
from pathgauge.metrics.evidence.verdict import judge
from tests.rigs.histories import BERLIN, local, minute, saved_test

SPEEDS = Speeds(maximum=100, normal=80, minimum=50)
OFFSETS_S = [0, 300, 600, 900, 1200, 12_000, 12_300, 12_600, 12_900, 13_200]  # the least gaps
LACKS = "not_enough_data"


def verdict(rule, reports, speeds=SPEEDS, records=(), zone=BERLIN, way="down"):
    log = LineLog()
    log.add(records)
    runs = [run for each in reports for run in runs_of(each)]
    return judge(Contract(rule, {way: speeds}), runs, log, zone_named(zone))


def outcomes(found):
    return {each.name: each.outcome for each in found.conditions}


def times(days=(1, 3, 5), offsets_s=OFFSETS_S, month=6, hour=9):
    return [local(2026, month, day, hour) + timedelta(seconds=s) for day in days for s in offsets_s]


def reports(moments, slow=(), mbps=95, **changes):
    """The runs whose places are in `slow` have `mbps` and `changes`, and the others 95 Mbit/s."""
    return [
        saved_test(at, mbps, **changes) if index in slow else saved_test(at, 95)
        for index, at in enumerate(moments)
    ]


@pytest.mark.parametrize("rule", ["plain", "bnetza"])
@pytest.mark.parametrize(
    ("slow", "mbps", "name", "outcome"),
    [
        (range(3), 79.99, "normal", "met"),
        (range(4), 79.99, "normal", "short"),
        (range(4), 80, "normal", "met"),
        ([0, 1], 49.99, "minimum", "met"),
        ([0, 10], 49.99, "minimum", "short"),
        ([0, 10], 50, "minimum", "met"),
        (range(19), 89.99, "maximum", "met"),
        (range(20), 89.99, "maximum", "short"),
        (range(20), 90, "maximum", "met"),
    ],
)
def test_the_three_speeds(rule, slow, mbps, name, outcome):
    found = verdict(rule, reports(times(), slow, mbps))
    assert outcomes(found) == {"maximum": "met", "normal": "met", "minimum": "met", name: outcome}
    assert (found.outcome, found.left_out) == (outcome, [])


def test_the_upload_is_judged_by_its_own_figures():
    both = [saved_test(at, 95, 39) for at in times()]
    assert verdict("bnetza", both, Speeds(normal=39), way="up").outcome == "met"
    assert verdict("bnetza", both, Speeds(normal=40), way="up").outcome == "short"
    assert verdict("bnetza", reports(times()), Speeds(normal=40), way="up").outcome == LACKS


@pytest.mark.parametrize(
    ("moments", "outcome"),
    [
        (times()[:21][1:], "met"),
        (times()[:21][2:], LACKS),
        (times()[:20], LACKS),
    ],
)
def test_the_plain_rule_needs_20_runs_on_three_days(moments, outcome):
    assert verdict("plain", reports(moments)).outcome == outcome


@pytest.mark.parametrize(("low_days", "outcome"), [(3, "met"), (4, "short")])
def test_the_plain_rule_allows_the_minimum_a_tenth_of_the_days(low_days, outcome):
    month = reports(times(range(1, 31), [0]), range(low_days), 49)
    assert outcomes(verdict("plain", month))["minimum"] == outcome


def shifted(place, seconds):
    return [each + seconds * (index >= place) for index, each in enumerate(OFFSETS_S)]


@pytest.mark.parametrize(
    ("moments", "outcome"),
    [
        (times((1, 7, 14)), "met"),
        (times((1, 7, 15)), LACKS),
        (times((1, 11, 21)), LACKS),
        (times((1, 2, 4)), LACKS),
        (times((1, 2, 3, 4, 5)), "met"),
        (times()[:-1], LACKS),
        (times(offsets_s=shifted(2, -1)), LACKS),
        (times(offsets_s=shifted(5, -1)), LACKS),
        (times(offsets_s=shifted(5, 1)), "met"),
    ],
)
def test_the_schedule_of_bnetza(moments, outcome):
    assert verdict("bnetza", reports(moments)).outcome == outcome


def test_the_hour_that_summer_time_skips_is_no_part_of_the_break():
    """On 29 March, 00:20 to 03:20 by the clock is two hours."""
    assert verdict("bnetza", reports(times((25, 27, 29), month=3, hour=0))).outcome == "met"
    by_the_clock = times((29,), shifted(5, -3600), month=3, hour=0)
    assert verdict("bnetza", reports(times((25, 27), month=3) + by_the_clock)).outcome == LACKS


@pytest.mark.parametrize(("month", "day"), [(3, 29), (10, 25)])
@pytest.mark.parametrize(("late_s", "outcome"), [(-1, "met"), (0, LACKS)])
def test_a_day_of_23_or_25_hours_ends_at_local_midnight(month, day, late_s, outcome):
    last = local(2026, month, day + 1) + timedelta(seconds=late_s)
    moments = [*times((day - 4, day - 2, day), month=month, hour=0)[:-1], last]
    assert verdict("bnetza", reports(moments)).outcome == outcome


def test_the_latest_campaign_decides_and_the_others_are_listed():
    found = verdict("bnetza", reports(times((1, 3, 5, 7, 9, 11)), range(30), 40))
    assert [each.outcome for each in found.campaigns] == ["met", "short"]
    assert [each.reason for each in found.left_out] == ["other_campaign"] * 30


@given(st.lists(st.floats(1, 120), min_size=72, max_size=72))
def test_the_choice_of_runs_never_depends_on_their_figures(rates):
    moments = times((1, 2, 3, 5), range(0, 18 * 2700, 2700))
    found = verdict("bnetza", map(saved_test, moments, rates))
    assert found.left_out == verdict("bnetza", reports(moments)).left_out
    assert found.conditions[1].total == 30


def evenings(days=7, hours=(18, 19, 21, 22, 23), first=26, month=3):
    """By default, the week in which summer time begins."""
    dates = [local(2026, month, first, 12) + timedelta(days=each) for each in range(days)]
    return [local(each.year, each.month, each.day, hour) for each in dates for hour in hours]


@pytest.mark.parametrize(
    ("count", "mbps", "outcome"), [(7, 63.99, "met"), (8, 63.99, "short"), (8, 64, "met")]
)
def test_fcc_wants_four_fifths_of_the_speed_in_four_fifths_of_the_runs(count, mbps, outcome):
    found = verdict("fcc", reports(evenings(), range(count), mbps))
    assert outcomes(found) == {"speed": outcome, "latency": "met"}


@pytest.mark.parametrize(
    ("moments", "outcome"),
    [
        (evenings(hours=(18, 20, 23)), "met"),
        (evenings(hours=(18, 20, 23))[1:], LACKS),
        (evenings(hours=(17, 20, 23)), LACKS),
        (evenings(hours=(0, 20, 23)), LACKS),
        (evenings(days=6), LACKS),
    ],
)
def test_fcc_counts_a_week_of_local_evenings(moments, outcome):
    assert verdict("fcc", reports(moments)).outcome == outcome


@pytest.mark.parametrize(
    ("changes", "outcome"),
    [
        ({"slow": 5, "lost": 4}, "met"),
        ({"slow": 5, "lost": 5}, "short"),
        ({"slow": 90, "busy": True}, "met"),
    ],
)
def test_fcc_wants_95_percent_of_the_probes_within_100_ms(changes, outcome):
    minutes = [minute(at, **changes) for at in evenings()]
    minutes += [minute(at, slow=180) for at in evenings(hours=[17])]
    assert outcomes(verdict("fcc", reports(evenings()), records=minutes))["latency"] == outcome


@pytest.mark.parametrize(("idle_ms", "outcome"), [(100, "met"), (100.1, "short")])
def test_without_probes_fcc_takes_the_tests_own_round_trips(idle_ms, outcome):
    idle = [idle_ms] * 2 + [95] * 33
    tests = [saved_test(at, 95, idle_rtt_ms=ms) for at, ms in zip(evenings(), idle, strict=True)]
    found = verdict("fcc", tests)
    assert outcomes(found)["latency"] == outcome


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"valid": False}, "failed"),
        ({"warnings": [Caveat("shared", "")]}, "shared"),
        ({"warnings": [Caveat("underfilled", "")]}, "lower_bound"),
        ({"limited_by": "cap"}, "lower_bound"),
        ({"limited_by": "receiver"}, "lower_bound"),
        ({"warnings": [Caveat("wireless", "")]}, "own_interface"),
    ],
)
def test_a_doubtful_run_counts_both_ways(changes, reason):
    found = verdict("plain", reports(times(), range(0, 30, 3), 20, **changes))
    assert (found.outcome, [each.reason for each in found.doubtful]) == (LACKS, [reason] * 10)
    assert verdict("plain", reports(times(), range(3), 20, **changes)).outcome == "met"


def test_a_masked_run_is_set_aside():
    found = verdict("plain", reports(times(), range(0, 30, 3), 20, masked=True))
    assert (found.outcome, [each.reason for each in found.left_out]) == ("met", ["masked"] * 10)


def test_a_lower_bound_above_every_level_is_proof():
    assert verdict("bnetza", reports(times(), range(30), limited_by="cap")).outcome == "met"


def test_a_copy_of_a_run_counts_once():
    assert verdict("plain", reports(times()[::3]) * 2).outcome == LACKS


def test_availability_is_of_the_observed_time_alone():
    start = local(2026, 6, 1)
    records = [minute(start), minute(start + timedelta(minutes=9), observed_s=40)]
    records += [
        Outage(started_at=start, duration_s=5),
        Outage(started_at=start, duration_s=30, cause="server"),
    ]
    found = verdict("plain", [], records=records)
    assert (found.availability, found.unobserved_s, len(found.outages)) == (0.95, 500, 1)
