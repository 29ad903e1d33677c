"""One-way figures that are true: with clocks that drift, and with a bad way back."""

from random import Random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pathgauge.base.units import ClockState
from pathgauge.net.probes.latency import plan_latency
from pathgauge.net.probes.request import LatencyRequest
from tests.rigs.probes import SYNCHRONISED, Scripted

FREE_RUNNING = ClockState(False, 10**9)
JITTERS = {
    "uniform": lambda chance: chance.uniform(0, 2),
    "exponential": lambda chance: chance.expovariate(1),
    "normal": lambda chance: chance.gauss(0, 0.5),
    "spikes": lambda chance: chance.uniform(0, 0.1) + 8 * (chance.random() < 0.2),
}


def drifting(ppm, there, back, key=3, **options):
    def ahead_ms(at):
        return 1234 + at * 20 * ppm / 1e6

    return Scripted(key, there, back, seconds=10, ahead_ms=ahead_ms, **options).run()


@pytest.mark.parametrize("ppm", [-500, -300, -20, 20, 300, 500])
def test_drift_alone_is_no_delay_variation(ppm):
    run = drifting(ppm, lambda _: 10, lambda _: 10)
    assert (run.metric.value < 1e-5, run.metric.reliable, run.warnings) == (True, True, [])
    assert run.summary.timing.clock_drift_ppm == pytest.approx(ppm, abs=0.1)


@settings(max_examples=60)
@given(st.integers(-500, 500), st.sampled_from(list(JITTERS)), st.integers(0, 9), st.booleans())
def test_real_jitter_survives_the_correction(ppm, kind, seed, is_both_ways):
    chance = Random(seed)
    there, back = ([10 + JITTERS[kind](chance) for _ in range(500)] for _ in range(2))
    true_ms = sorted(there)[474] - min(there)
    run = drifting(ppm, there.__getitem__, back.__getitem__ if is_both_ways else lambda _: 10)
    assert (run.metric.value * 1000, run.warnings) == (pytest.approx(true_ms, rel=0.1), [])


@pytest.mark.parametrize("ppm", [-200, 0, 300])
@pytest.mark.parametrize(("up_ms", "down_ms"), [(0, 8), (8, 0), (3, 6)])
def test_each_direction_has_its_own_variation(ppm, up_ms, down_ms):
    run = drifting(
        ppm, lambda at: 10 + up_ms * (at % 5 == 1), lambda at: 10 + down_ms * (at % 4 == 1)
    )
    found_ms = [1000 * run.metric.value, 1000 * run.metric.downstream_value]
    assert found_ms == pytest.approx([up_ms, down_ms], abs=0.05)


@pytest.mark.parametrize("ppm", [-200, 0, 300])
def test_a_queue_that_grows_is_not_taken_for_drift(ppm):
    run = drifting(ppm, lambda at: 10 + at / 50, lambda _: 10)
    assert run.metric.value == pytest.approx(0.0095, rel=0.01)


def test_drift_makes_one_way_delay_unreliable():
    run = Scripted(13, lambda _: 10, lambda _: 10, seconds=10, ahead_ms=lambda at: at / 500).run()
    assert (run.metric.reliable, run.warnings) == (False, ["clock_drift"])


@pytest.mark.parametrize("clock", [SYNCHRONISED, FREE_RUNNING])
def test_late_replies_are_told_from_late_probes(clock):
    def sometimes(at):
        return 3500 if at % 12 == 5 and at < 100 else 10

    options = {"clock": clock, "stateful": True, "key": 17}
    assert drifting(0, lambda _: 10, sometimes, **options).summary.lost_forward == 0
    assert drifting(0, sometimes, lambda _: 10, **options).summary.lost_forward == 8


@pytest.mark.parametrize("cut", ["there", "back"])
def test_a_path_that_is_cut_half_way_has_no_known_direction(cut):
    ways = {"there": lambda _: 10, "back": lambda _: 10, cut: lambda at: 10 if at < 25 else None}
    run = Scripted(17, **ways, stateful=True).run()
    assert (run.metric.value, run.warnings) == (None, ["loss_direction_unknown"])


@given(st.sets(st.integers(0, 140)), st.sets(st.integers(0, 140)))
def test_a_forward_loss_that_is_given_is_true(there, back):
    ways = [lambda at, lost=lost: None if at in lost else 5 for lost in (there, back)]
    for at, summary in enumerate(
        Scripted(17, *ways, endless=True, stateful=True).run(7).summaries[:3]
    ):
        assert summary.lost_forward in (None, len(there & set(range(50 * at, 50 * at + 50))))


@pytest.mark.parametrize("entry", [6, 11, 12, 17])
def test_keyed_stamp_is_not_the_format_that_the_one_way_entries_fix(entry):
    def deviations(has_key, **options):
        return plan_latency(LatencyRequest("a", metrics=[entry], **options), has_key)[0].deviations

    assert "not a TWAMP format" in deviations(True)[0]
    assert deviations(False) == deviations(True, twamp=True) == []
