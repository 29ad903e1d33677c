"""The tracking search: RFC 9946 §5.1 report by report, and whole tests on simulated links."""

import random
import statistics

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pathgauge.keys.table import Key
from pathgauge.metrics.capacity.queue_policy import SmallQueue
from pathgauge.metrics.capacity.search import Feedback, Signal
from pathgauge.metrics.capacity.settings import Parameters
from pathgauge.metrics.capacity.tracking import MIN_MBPS, Tracker
from pathgauge.protocols.udpstp.server.policy import Policy
from tests.rigs.links import Link, figure_error, share_lost, share_used, varying_link
from tests.rigs.matrices import exhaustive
from tests.rigs.simulation import TRACKING, Path, Simulation, cut_between, kind_of

PERIOD_S = 0.05


def measure(direction, link, back=None, **options):
    return Simulation(direction, link, back, **(TRACKING | options)).run().result()


def codes(result):
    return [warning.code for warning in result.warnings]


def report(datagrams, lost=0, delay_ms=0):
    """Of 1250-byte packets, so five in a report are 1 Mbit/s."""
    return Feedback(
        lost=lost,
        disordered=0,
        one_way_variation_ms=delay_ms,
        round_trip_variation_ms=delay_ms,
        datagrams=datagrams,
        ip_bytes=1250 * datagrams,
        duration_ns=50_000_000,
        least_one_way_variation_ms=delay_ms,
        most_one_way_variation_ms=delay_ms,
    )


def new_tracker(parameters, cap_mbps, round_trip_s):
    return Tracker(parameters, cap_mbps, round_trip_s, SmallQueue(parameters))


def feed(tracker, number, feedback):
    return tracker.on_feedback(feedback, number, number * PERIOD_S, is_flood=False)


def ramped_to(mbps, **parameters):
    """A tracker that has had only clean reports, and the number of its next report."""
    tracker, number = new_tracker(Parameters(**parameters), mbps, 0.01), 1
    while tracker.mbps < mbps:
        feed(tracker, number, report(round(5 * tracker.mbps)))
        number += 1
    return tracker, number


@pytest.mark.parametrize(
    ("lost", "delay_ms", "signal"),
    [
        (10, 29, "CLEAN"),
        (0, 30, "HOLD"),
        (0, 90, "HOLD"),
        (11, 0, "CONGESTED"),
        (0, 91, "CONGESTED"),
    ],
)
def test_tracking_judges_a_report_by_the_rfcs_thresholds(lost, delay_ms, signal):
    tracker, number = ramped_to(100)
    assert feed(tracker, number, report(500 - lost, lost, delay_ms)) is Signal[signal]


@given(st.integers(11, 400), st.integers(91, 2000), st.booleans())
def test_tracking_falls_below_the_rate_that_met_congestion(lost, delay_ms, by_loss):
    tracker, number = ramped_to(100)
    for step in range(3):
        feed(
            tracker,
            number + step,
            report(500 - lost, lost) if by_loss else report(500, 0, delay_ms),
        )
        assert tracker.mbps < 100


def test_a_queue_that_empties_after_a_stall_is_no_reason_to_send_more():
    tracker = new_tracker(Parameters(start_rate_mbps=5), None, 0.01)
    for number in range(1, 12):
        feed(tracker, number, report(10_000, delay_ms=400))
        assert tracker.mbps < 5


@pytest.mark.parametrize(("adaptive", "signal"), [(True, "CLEAN"), (False, "CONGESTED")])
def test_the_error_threshold_grows_with_the_rate_unless_it_is_set(adaptive, signal):
    tracker, number = ramped_to(1000, adaptive_sequence_errors=adaptive)
    assert feed(tracker, number, report(4950, 50)) is Signal[signal]


def test_the_error_threshold_never_passes_a_tenth_of_the_load():
    tracker, number = ramped_to(1000, adaptive_sequence_errors=True)
    signals = {feed(tracker, number + step, report(4450, 550)) for step in range(200)}
    assert signals == {Signal.CONGESTED}


REPORTS = st.builds(report, st.integers(0, 10**6), st.integers(0, 10**6), st.integers(0, 10**5))


@given(st.lists(REPORTS | st.none(), max_size=40), st.sampled_from([None, 1, 50]), st.floats(0, 3))
def test_whatever_is_reported_the_rate_keeps_its_bounds_and_makes_no_leap(reports, cap, rtt_s):
    tracker = new_tracker(Parameters(adaptive_sequence_errors=True), cap, rtt_s)
    highest_mbps = tracker.mbps
    for number, feedback in enumerate(reports, 1):
        before_mbps = tracker.mbps
        if feedback is None:
            tracker.on_lost_feedback(number * PERIOD_S)
            assert tracker.mbps < before_mbps or before_mbps == MIN_MBPS
        else:
            feed(tracker, number, feedback)
        assert MIN_MBPS <= tracker.mbps <= min(cap or 100_000, 3 * highest_mbps)
        highest_mbps = max(highest_mbps, tracker.mbps)


STEADY = {
    "throttled": {"mbps": 0.256, "delay_ms": 30, "queue_ms": 600},
    "deep buffer": {"mbps": 0.512, "queue_ms": 6000},
    "satellite": {"mbps": 3, "delay_ms": 300, "queue_ms": 400},
    "slots": {"mbps": 15, "delay_ms": 8, "queue_ms": 250, "slot_ms": 4},
    "codel": {"mbps": 15, "delay_ms": 10, "queue_ms": 200, "codel_ms": 5},
    "shallow buffer": {"mbps": 20, "delay_ms": 10, "queue_ms": 3},
}


@pytest.mark.parametrize("name", STEADY)
def test_a_steady_link_is_read_exactly_and_not_flooded(name):
    result = measure("down", Link(**STEADY[name]))
    assert result.capacity_mbps == pytest.approx(STEADY[name]["mbps"], rel=0.01, abs=0.01)
    assert (result.limited_by, result.warnings, share_lost(result) < 0.05) == ("path", [], True)


@pytest.mark.parametrize("seeds", [range(8), *exhaustive(range(8, 200))], ids=str)
def test_a_varying_link_is_followed_and_named(seeds):
    errors, shares, bounds = [], [], 0
    for seed in seeds:
        link = varying_link(seed, most_mbps=12)
        result = measure(("down", "up")[seed % 2], link)
        assert (result.limited_by, codes(result)[0]) == ("path", "varying"), seed
        assert codes(result)[1:] in ([], ["underfilled"]), seed
        bounds += "underfilled" in codes(result)
        assert result.lowest_mbps <= result.typical_mbps < result.capacity_mbps
        offered = link.offered_mbps()
        errors.append(abs(figure_error(result.capacity_mbps, offered)))
        shares.append(share_used([each.mbps for each in result.sub_intervals], offered))
    assert statistics.median(errors) <= 0.01
    assert bounds <= len(errors) / 7
    assert sum(error <= 0.05 for error in errors) >= 0.9 * len(errors)
    assert statistics.median(shares) >= 0.95


def test_the_typical_and_the_lowest_second_are_the_links(direction):
    by_second = [9, 9, 12, 4, 7, 10, 6, 8, 11, 5, 5]
    result = measure(direction, Link([mbps for mbps in by_second for _ in range(1000)], 500, 10))
    found = result.capacity_mbps, result.typical_mbps, result.lowest_mbps
    assert found == pytest.approx((12, 8, 4), rel=0.03)


def test_algorithm_b_on_a_varying_link_is_said_to_read_low():
    [warning] = Simulation("down", varying_link(3, most_mbps=12)).run().result().warnings
    assert (warning.code, "probably low, because algorithm B" in warning.message) == (
        "varying",
        True,
    )


def test_a_late_excess_is_no_burst():
    result = measure("down", Link([10] * 6000 + [16] * 700 + [10] * 5000, 300, 10))
    assert codes(result) == ["varying"]


def test_the_rate_is_back_within_a_second_of_a_stall(direction):
    result = measure(direction, Link([10] * 3200 + [0] * 700 + [10] * 8000, 200, 20), duration_s=6)
    assert result.sub_intervals[4].mbps == pytest.approx(10, rel=0.02)
    assert share_lost(result) < 0.05


@pytest.mark.parametrize("from_s", [0, 1, 3])
@pytest.mark.parametrize("seed", range(3))
def test_a_burst_of_heavy_loss_is_not_taken_for_a_lasting_limit(from_s, seed):
    chance = random.Random(seed)

    def lose_most(datagram, at_s):
        is_hit = kind_of(datagram) == "load" and from_s < at_s < from_s + 0.6
        return None if is_hit and chance.random() < 0.7 else datagram

    result = measure("down", Path(10, 100, delay_ms=10, tamper=lose_most))
    assert result.limited_by == "path"
    assert result.sub_intervals[from_s + 3].mbps == pytest.approx(10, rel=0.01)


def test_an_outage_keeps_the_figure_and_is_named(direction):
    cut = cut_between(4, 5.4)
    test = Simulation(direction, Path(10, tamper=cut), Path(tamper=cut), **TRACKING).run()
    result = test.result()
    assert (result.capacity_mbps, result.limited_by) == (pytest.approx(10, rel=0.01), "path")
    assert (test.failure_code, codes(result)) == ("peer_lost", ["incomplete"])
    assert "4.0 s" in result.warnings[0].message


def test_random_loss_is_told_from_congestion_unless_the_threshold_is_set():
    def capacity(**options):
        result = measure("down", Link(40, delay_ms=15, loss=0.06), duration_s=4, **options)
        return result.limited_by, result.capacity_mbps > 37

    assert capacity() == ("path", True)
    assert capacity(sequence_errors=2, adaptive_sequence_errors=False) == ("loss", False)


@pytest.mark.parametrize("seed", range(4))
def test_heavy_random_loss_is_named_and_a_higher_threshold_gets_past_it(seed):
    assert measure("down", Link(3, loss=0.3), seed=seed).limited_by == "loss"
    raised = {"sequence_errors": 50, "policy": Policy(allow_fixed_rate=True)}
    result = measure("down", Link(3, loss=0.3), seed=seed, **raised)
    assert (result.capacity_mbps, result.limited_by) == (pytest.approx(3, rel=0.02), "path")


@pytest.mark.parametrize("mbps", [0.5, 1, 3])
def test_a_slow_policer_is_the_path(direction, mbps):
    result = measure(direction, Path(mbps, queue_ms=0, burst_bytes=3000, delay_ms=10))
    assert (result.limited_by, result.typical_mbps) == ("path", pytest.approx(mbps, rel=0.01))
    assert set(codes(result)) <= {"no_queue"}


def test_algorithm_b_does_not_wait_after_each_step_on_a_link_that_varies():
    link = Link([3] * 1000 + [14] * 2000, queue_ms=300, delay_ms=20)
    assert Simulation("down", link).run().result().capacity_mbps == pytest.approx(14, rel=0.02)


@pytest.mark.parametrize(("low_ms", "upper_ms"), [(5, 15), (30, 90), (100, 250)])
def test_the_queue_stays_under_the_upper_threshold(low_ms, upper_ms):
    thresholds = {"low_delay_ms": low_ms, "upper_delay_ms": upper_ms}
    result = measure("down", Link(10, 1000, 5), duration_s=5, **thresholds)
    assert (result.capacity_mbps, result.limited_by) == (pytest.approx(10, rel=0.01), "path")
    for each in result.sub_intervals[2:]:
        assert low_ms < each.delay_variation_mean_ms < upper_ms


@pytest.mark.parametrize(
    ("limit", "advice"),
    [
        ({"max_bandwidth_mbps": 5}, "--max-bandwidth"),
        ({"server_keys": [Key("example-key", 7, max_bandwidth_mbps=5)]}, "ask its operator"),
    ],
)
def test_tracking_keeps_to_a_cap_and_names_it(direction, limit, advice):
    result = measure(direction, Link(20, delay_ms=5), duration_s=4, **limit)
    assert (result.limited_by, advice in result.advice) == ("cap", True)
    assert result.capacity_mbps == pytest.approx(5, rel=0.005)


def test_tracking_backs_off_while_feedback_is_missing(direction):
    def lose_feedback(datagram, at_s):
        return None if kind_of(datagram) == "status" and 2 <= at_s < 2.8 else datagram

    test = Simulation(direction, Link(10), Path(tamper=lose_feedback), duration_s=5, **TRACKING)
    sent_s = test.run().sender.times("load")
    assert sum(2.6 <= at_s < 2.8 for at_s in sent_s) < sum(1.6 <= at_s < 1.8 for at_s in sent_s) / 5
    assert test.result().sub_intervals[-1].mbps == pytest.approx(10, rel=0.01)


@pytest.mark.parametrize("cross_mbps", [8, *exhaustive(3, 14)])
def test_another_hosts_traffic_is_seen(direction, cross_mbps):
    result = measure(direction, Link(20, delay_ms=10, cross_mbps=cross_mbps))
    assert (result.limited_by, codes(result)) == ("path", ["shared"])


@pytest.mark.parametrize(("other_mbps", "expected"), [(0.02, []), (2, ["shared"])])
def test_this_hosts_other_traffic_is_named_once_it_matters(other_mbps, expected):
    test = Simulation("down", Link(5), duration_s=3, **TRACKING).run()
    assert codes(test.result(other_traffic_mbps=other_mbps)) == expected


@pytest.mark.parametrize("queue_ms", [5, 50, 400])
def test_a_quick_test_finds_the_path_within_1_2_s(direction, queue_ms):
    result = measure(direction, Link(20, queue_ms, 10), quick=True)
    assert (result.capacity_mbps, result.limited_by) == (pytest.approx(20, rel=0.01), "path")
    assert len(result.sub_intervals) <= 12


@pytest.mark.parametrize("delay_ms", [140, 150, 151, 300])
def test_the_flat_steps_of_a_long_paths_ramp_do_not_end_a_quick_test(delay_ms):
    result = measure("down", Link(30, 100, delay_ms), quick=True)
    assert (result.capacity_mbps, codes(result)) == (pytest.approx(30, rel=0.01), ["quick"])


@pytest.mark.parametrize("mbps", [10, 30])
def test_a_quick_tests_overshoot_fits_a_50_ms_buffer(direction, mbps):
    assert share_lost(measure(direction, Link(mbps, 50, 10), quick=True)) < 0.05


@pytest.mark.parametrize("settings", [TRACKING, {}], ids=["tracking", "b"])
@pytest.mark.parametrize("seed", range(3))
def test_a_cap_on_a_path_with_jitter_is_the_cap(direction, settings, seed):
    link = Path(100, delay_ms=10, jitter_ms=20)
    result = (
        Simulation(direction, link, max_bandwidth_mbps=10, seed=seed, **settings).run().result()
    )
    assert (result.limited_by, codes(result)) == ("cap", [])


@pytest.mark.parametrize("settings", [TRACKING, TRACKING | {"quick": True}, {}], ids=range(3))
@pytest.mark.parametrize(("passing_bytes", "delay_ms"), [(1200, 300), (900, 1)])
def test_a_download_finds_the_packet_size_that_passes(settings, passing_bytes, delay_ms):
    def drop_large(datagram, _):
        return None if len(datagram) + 28 > passing_bytes else datagram

    link = Path(5, 100, delay_ms=delay_ms, tamper=drop_large)
    result = Simulation("down", link, **settings).run().result()
    # B keeps this link full for no whole second, with packets of any size, and the result says so.
    is_underfilled = not settings and "underfilled" in codes(result)
    figure_mbps = result.sustained_mbps if is_underfilled else result.capacity_mbps
    assert (figure_mbps, result.limited_by) == (pytest.approx(5, rel=0.01), "path")
    assert "small_mtu" in codes(result)


@pytest.mark.parametrize("way", ["load", "status"])
def test_an_outage_at_the_start_is_no_small_mtu(way):
    cut = {"tamper": cut_between(0.035, 0.6)}
    load, back = (
        Path(5, 100, delay_ms=10, **cut if each == way else {}) for each in ("load", "status")
    )
    assert "small_mtu" not in codes(result := measure("down", load, back))
    assert result.capacity_mbps == pytest.approx(5, rel=0.01)
