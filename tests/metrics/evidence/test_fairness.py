"""The verdict is fair to both sides: what it decides is true, whatever the doubtful parts hide."""

from datetime import UTC, datetime, timedelta
from random import Random

import pytest
from msgspec.structs import replace

from pathgauge import Caveat
from pathgauge.base.zones import zone_named
from pathgauge.metrics.capacity.conditions import Conditions
from pathgauge.metrics.capacity.line import LineState, RouterReading
from pathgauge.metrics.evidence.contract import Contract, Speeds
from pathgauge.metrics.evidence.line.log import LineLog
from pathgauge.metrics.evidence.line.spans import Period
from pathgauge.metrics.evidence.records import BadSpell, HopCount, LineChange, Outage
from pathgauge.metrics.evidence.runs import Run, runs_of
from pathgauge.metrics.evidence.verdict import judge
from pathgauge.metrics.trace.places import place
from tests.rigs.histories import BERLIN, local, minute, saved_test, with_seconds

ZONE, START, LACKS = zone_named(BERLIN), local(2026, 6, 1), "not_enough_data"
NORMAL = Contract("plain", {"down": Speeds(normal=80)})
THREE = {"down": Speeds(100, 80, 50)}
WIFI = {"warnings": [Caveat("wireless", "")]}
SURE = {"confirmed": True, "after_hop": 1, "by_hop": 2, "segment": "access"}


def at(seconds=0, **more):
    return START + timedelta(seconds=seconds, **more)


def verdict(tests=(), records=(), contract=NORMAL, **options):
    log = LineLog()
    log.add(records)
    return judge(contract, [run for e in tests for run in runs_of(e)], log, ZONE, **options)


def every_4_h(count, mbps, line=None, **changes):
    tests = (saved_test(at(hours=4 * index), mbps, **changes) for index in range(count))
    return [replace(each, line=line) for each in tests]


def minutes(count, first=0, **changes):
    return [minute(at(minutes=first + e), **{"outage_lost": 0} | changes) for e in range(count)]


def spell(start, cause="line", duration_s=40, lost=24, slow=0, **more):
    counts = {"sent": 3 * duration_s, "lost": lost, "slow": slow, "max_delay_ms": 20.0}
    ratio = lost / counts["sent"]
    return BadSpell(
        started_at=start, duration_s=duration_s, cause=cause, loss_ratio=ratio, **counts | more
    )


def reasons(listed):
    return {each.reason for each in listed}


def test_slow_wifi_decides_nothing_and_a_cable_is_advised():
    found = verdict(every_4_h(120, 30, **WIFI)[:90] + every_4_h(120, 95, **WIFI)[90:])
    assert (found.outcome, found.conditions[0].doubtful) == (LACKS, 90)
    assert "cable" in found.needs


@pytest.mark.parametrize(
    ("seconds", "contract"),
    [
        ([30] * 5 + [100] + [30] * 4, Contract("plain", THREE)),
        ([40, 50, 50, 21, 20, 20, 20, 20, 20, 20], Contract("plain", {"down": Speeds(normal=40)})),
    ],
)
def test_neither_the_best_second_nor_a_burst_is_judged(seconds, contract):
    tests = [with_seconds(each, seconds) for each in every_4_h(30, 50)]
    assert verdict(tests, contract=contract).outcome == "short"


@pytest.mark.parametrize(
    ("cause", "outcome"), [("line", "short"), ("home", LACKS), ("server", LACKS), (None, LACKS)]
)
def test_loss_counts_against_the_line_only_if_it_was_placed_there(cause, outcome):
    lossy = every_4_h(30, 10, limited_by="loss")[::3]
    good = [each for index, each in enumerate(every_4_h(30, 95)) if index % 3]
    spells = [spell(each.started_at - timedelta(seconds=45), cause) for each in lossy]
    assert verdict(lossy + good, spells).outcome == outcome


def test_runs_over_another_uplink_are_another_lines():
    tests = every_4_h(60, 95, LineState())
    tests[::10] = every_4_h(60, 20, LineState(uplink=2))[::10]
    found = verdict(tests, contract=Contract("plain", THREE))
    assert (found.outcome, len(found.left_out)) == ("met", 6)
    assert reasons(found.left_out) == {"other_line"}


def test_a_fast_run_on_an_unsure_uplink_proves_nothing():
    assert verdict(every_4_h(30, 95, LineState(is_uplink_sure=False))).outcome == LACKS


QUIET = RouterReading(other_down_mbps=0.1, other_up_mbps=0.1)
WINDOWS = {"conditions": Conditions()}


@pytest.mark.parametrize(
    ("line", "changes", "doubt"),
    [
        (LineState(queued_ms=40), {}, "queued"),
        (LineState(queued_ms=40, queue_segment="beyond"), {}, None),
        (LineState(queued_ms=40, queue_segment="access", router=QUIET), {}, None),
        (LineState(queued_ms=40, router=QUIET), {}, "queued"),
        (LineState(queued_ms=40, router=RouterReading()), {}, "queued"),
        (LineState(queued_ms=1), {}, None),
        (None, WINDOWS, "unknown_medium"),
        (None, WINDOWS | {"bottleneck": place(1, 2, 1)}, None),
        (None, WINDOWS | {"bottleneck": place(0, 2, 1)}, "unknown_medium"),
        (None, WINDOWS | {"bottleneck": place(0, 1, 1)}, "home"),
        (None, WIFI | {"bottleneck": place(1, 2, 1)}, None),
        (None, {"conditions": Conditions(interface="lo")}, None),
        (None, {"conditions": Conditions(medium="wired")}, None),
        (LineState(last_router=4), {"bottleneck": place(4, 5, 1)}, "server"),
        (LineState(last_router=1), {"bottleneck": place(1, 2, 1)}, None),
    ],
)
def test_which_slow_runs_count_against_the_line(line, changes, doubt):
    found = verdict(every_4_h(30, 30, line, **changes))
    expected = (LACKS, {doubt}) if doubt else ("short", set())
    assert (found.outcome, reasons(found.doubtful)) == expected


@pytest.mark.parametrize(("raised_ms", "outcome"), [(2, "short"), (25, LACKS)])
def test_a_queue_that_arose_during_a_test_makes_it_doubtful(raised_ms, outcome):
    tests = [replace(saved_test(at(hours=4 * e), 30, 10), line=LineState()) for e in range(30)]
    for each in tests:
        each.results[0] = replace(each.results[0], idle_rtt_ms=10)
        each.results[1] = replace(each.results[1], idle_rtt_ms=10 + raised_ms)
    assert verdict(tests).outcome == outcome


def test_an_old_run_that_started_on_a_queue_is_doubtful():
    found = verdict(every_4_h(30, 95)[:20] + every_4_h(30, 50, idle_rtt_ms=60)[20:])
    assert (found.outcome, reasons(found.doubtful)) == (LACKS, {"queued"})
    assert "--router" in found.needs


@pytest.mark.parametrize("mbps", [40, 95])
def test_counted_household_traffic_sets_a_run_aside_whatever_its_figure(mbps):
    busy = LineState(router=RouterReading(other_down_mbps=2.5))
    found = verdict(every_4_h(10, mbps, busy) + every_4_h(30, 95)[10:])
    assert (found.outcome, [e.reason for e in found.left_out]) == ("met", ["household"] * 10)


@pytest.mark.parametrize("cause", ["line", "home", "server"])
def test_a_run_that_failed_in_an_outage_is_no_matter_of_speed(cause):
    failed = every_4_h(10, 95, valid=False)
    outages = [Outage(started_at=e.started_at, duration_s=60, cause=cause) for e in failed]
    assert verdict(failed + every_4_h(30, 95)[10:], outages).outcome == "met"


def evening_tests(first, days, mbps):
    hours = (timedelta(days=day, hours=hour) for day in range(days) for hour in range(18, 24))
    return [saved_test(first + each, mbps) for each in hours]


@pytest.mark.parametrize(("winter", "spring", "outcome"), [(95, 19, "short"), (19, 95, "met")])
def test_fcc_judges_the_latest_week_and_counts_the_earlier_ones(winter, spring, outcome):
    tests = evening_tests(local(2026, 1, 1), 30, winter)
    tests += evening_tests(local(2026, 4, 6), 7, spring)
    found = verdict(tests, contract=Contract("fcc", THREE))
    other = "met" if outcome == "short" else "short"
    assert [found.outcome, *(e.outcome for e in found.campaigns)] == [outcome] * 2 + [other] * 4


@pytest.mark.parametrize("evening_mbps", [40, 95])
def test_bnetza_says_if_the_evenings_that_it_did_not_judge_are_slow(evening_mbps):
    tests = [saved_test(at(hours=e), evening_mbps if e % 24 >= 19 else 95) for e in range(240)]
    found = verdict(tests, contract=Contract("bnetza", THREE))
    has_note = any("No evening run was judged" in each for each in found.notes)
    assert (found.outcome, has_note) == ("met", evening_mbps == 40)


@pytest.mark.parametrize(
    ("limit_ms", "changes", "cause", "outcome"),
    [
        (None, {"slow": 60}, "line", "short"),
        (None, {"slow": 60}, "home", "met"),
        (None, {"slow": 60}, None, LACKS),
        (None, {"slow": 60, "busy": True}, "line", LACKS),
        (750, {"slow": 180, "median_ms": 600, "max_ms": 700}, "line", "met"),
        (750, {"slow": 180, "median_ms": 600, "max_ms": 800}, "line", LACKS),
        (750, {"slow": 180, "median_ms": 760, "max_ms": 800}, "line", "short"),
        (50, {"median_ms": 60, "max_ms": 70}, "line", "short"),
    ],
)
def test_fcc_latency_counts_what_is_unplaced_both_ways(limit_ms, changes, cause, outcome):
    tests = evening_tests(START, 7, 95)
    starts = [each.started_at + timedelta(minutes=9) for each in tests]
    records = [minute(each, outage_lost=0, **changes) for each in starts]
    records += [spell(each, cause, 20, 0, changes.get("slow", 0)) for each in starts]
    found = verdict(tests, records, Contract("fcc", THREE, latency_ms=limit_ms))
    assert found.conditions[-1].outcome == outcome


def hours(count, observed_s=3600):
    return [minute(at(hours=e), duration_s=3600, observed_s=observed_s) for e in range(count)]


@pytest.mark.parametrize(
    ("watched", "outage", "outcome"),
    [
        (hours(200), SURE | {"duration_s": 3600}, "met"),
        (hours(200), SURE | {"duration_s": 3602}, "short"),
        (hours(200), {"duration_s": 3602}, LACKS),
        (hours(200), {"duration_s": 3602, "confirmed": True}, LACKS),
        (hours(200), {"duration_s": 9000, "cause": "home"}, "met"),
        (hours(200), {"duration_s": 9000, "cause": "server"}, "met"),
        (hours(100), SURE | {"duration_s": 9000}, LACKS),
        (hours(400, 1800), SURE | {"duration_s": 5}, LACKS),
        (hours(400, 1800), SURE | {"duration_s": 4000}, LACKS),
        (hours(400, 1800), SURE | {"duration_s": 8000}, "short"),
        (hours(1) + hours(200)[9:], SURE | {"duration_s": 600, "ended": False}, LACKS),
    ],
)
def test_availability(watched, outage, outcome):
    records = [*watched, Outage(started_at=at(3000), **outage)]
    assert verdict([], records, Contract("plain", {}, availability=99.5)).outcome == outcome


def test_each_outage_goes_to_its_party_as_it_was_saved_last():
    hops = (HopCount(1, "192.0.2.1", 9, 9, 1.0),)
    records = [
        *minutes(11),
        Outage(started_at=at(10), duration_s=5, ended=False),
        Outage(started_at=at(10), duration_s=60, cause="home"),
        Outage(started_at=at(100), duration_s=30, hops=hops, **SURE),
        Outage(started_at=at(200), duration_s=30, confirmed=True),
    ]
    for order in (records, records[::-1]):
        found = verdict([], order, None)
        assert (found.observed_s, found.availability, found.availability_at_best) == (
            600,
            0.9,
            0.95,
        )
        assert [(e.confirmed, e.hops) for e in found.outages] == [(True, hops), (True, ())]
        assert len(found.home_outages) == 1
        assert "before version 0.3" in found.notes[0]


def test_the_line_that_is_main_at_the_end_is_judged():
    records = [
        *minutes(20),
        Outage(started_at=at(60), duration_s=540, fallback_s=536, fallback_uplink=2, **SURE),
        LineChange(started_at=at(600), change="new_main", uplink=2, main_uplink=2),
    ]
    new = verdict([], records, None)
    assert (new.uplink, new.outages, new.observed_s, new.other_lines_s) == (2, [], 600, 600)
    old = verdict([], records, None, period=Period(until_s=at(300).timestamp()))
    assert [(e.duration_s, e.fallback_s, e.ended) for e in old.outages] == [(240, 236, False)]


def test_the_parts_of_a_spell_are_joined():
    parts = [spell(at(0)), spell(at(99), lost=0), spell(at(150), "home"), spell(at(400))]
    found = verdict([], [*minutes(10, lost=38, outage_lost=20), *parts], None)
    shown = [(e.duration_s, e.loss_ratio, e.cause) for e in found.bad_spells]
    assert shown == [(139, 0.1, "line"), (40, 0.2, "home"), (40, 0.2, "line")]
    assert found.probe_loss_ratio == 18 / 160


def test_old_minutes_give_unplaced_spells_but_an_outage_is_none():
    records = [minute(at(0), lost=126), minute(at(60), lost=126), minute(at(600), lost=90)]
    found = verdict([], [*records, Outage(started_at=at(610), duration_s=30)], None)
    assert [(e.duration_s, e.loss_ratio, e.cause) for e in found.bad_spells] == [(120, 0.7, None)]
    assert found.probe_loss_ratio == 0.56


@pytest.mark.parametrize("year", [1970, 2090])
def test_records_from_a_wrong_clock_are_marked_and_in_no_figure(year):
    then = datetime(year, 1, 1, tzinfo=UTC)
    records = [*minutes(5), minute(then), Outage(started_at=then, duration_s=9)]
    found = verdict([saved_test(then, 9)], records, now_s=at(days=1).timestamp())
    assert (found.unobserved_s, found.outages, found.misdated, found.first_at) == (0, [], 3, START)
    assert reasons(found.left_out) == {"wrong_clock"}


def test_many_minutes_given_twice_count_once(monkeypatch):
    monkeypatch.setattr("pathgauge.metrics.evidence.line.log._MAX_MINUTES", 100)
    found = verdict([], minutes(500) + minutes(500, first=130), None)
    assert (found.observed_s, found.unobserved_s) == (630 * 60, 0)


@pytest.mark.parametrize("rule", ["plain", "bnetza", "fcc"])
def test_a_decided_outcome_holds_whatever_the_doubtful_runs_hide(rule):
    contract, decided = Contract(rule, THREE), set()
    for seed in range(80):
        chance = Random(seed)
        slow, doubted = chance.choice([0, 0.05, 0.15, 0.6]), chance.choice([0.02, 0.1, 0.5])
        truth, seen = [], []
        for hour in range(8 * 24):
            mbps = chance.uniform(20, 90) if chance.random() < slow else 95
            truth.append(run := Run(at(hours=hour).timestamp(), "down", mbps, None, 9, 1))
            if chance.random() < doubted:
                bound = run._replace(mbps=mbps * chance.uniform(0.5, 1), doubt="own_interface")
                run = chance.choice([bound, run._replace(mbps=None, doubt="failed")])
            seen.append(run)
        true, told = (judge(contract, runs, LineLog(), ZONE) for runs in (truth, seen))
        for right, claim in zip(true.conditions, told.conditions, strict=True):
            assert claim.outcome in (right.outcome, LACKS), seed
            assert claim.failed <= right.failed <= claim.failed + claim.doubtful, seed
        decided.add(told.outcome)
    assert decided == {"met", "short", LACKS}
