"""The load of a quality test, on a virtual clock."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pathgauge.metrics.capacity.filling import BOUND_MS
from pathgauge.metrics.quality.phases import Load
from pathgauge.output.capacity.text import search_name
from tests.rigs.simulation import TRACKING, Path, Simulation

FILL = TRACKING | {"low_delay_ms": BOUND_MS, "upper_delay_ms": BOUND_MS, "duration_s": 7}


def fill(direction, path, **changes):
    test = Simulation(direction, path, **FILL | changes).run()
    assert test.failure_code is None
    record = test.client.machine.record
    trials = record.trials[50:140]
    delays_ms = sorted(each.least_delay_ms or 0 for each in trials)
    lost = sum(each.lost for each in trials) / sum(each.datagrams for each in trials)
    return Load(record, 2.5), delays_ms[int(0.95 * len(delays_ms))], lost


@settings(max_examples=30)
@given(
    direction=st.sampled_from(["down", "up"]),
    mbps=st.floats(2, 25),
    queue_ms=st.floats(25, 600),
    delay_ms=st.floats(1, 40),
)
def test_it_fills_any_buffer_and_loses_little(direction, mbps, queue_ms, delay_ms):
    load, p95_ms, lost = fill(direction, Path(mbps, queue_ms, delay_ms=delay_ms))
    assert p95_ms == pytest.approx(queue_ms, rel=0.1, abs=10 / mbps)
    assert load.mbps == pytest.approx(mbps, rel=0.02)
    assert lost < 0.05 and load.why_not_full() is None and not load.is_at_bound


def test_a_deeper_buffer_is_filled_to_the_bound_and_no_further(direction):
    load, p95_ms, lost = fill(direction, Path(10, 3000, delay_ms=10))
    assert 0.85 * BOUND_MS < p95_ms <= BOUND_MS
    assert (load.is_at_bound, lost) == (True, 0)


def test_a_policer_is_full_without_a_queue(direction):
    load, p95_ms, _ = fill(direction, Path(10, 0, burst_bytes=12_500, delay_ms=10))
    assert load.mbps == pytest.approx(10, rel=0.03)
    assert p95_ms < 3 and load.why_not_full() is None


def test_random_loss_does_not_hide_the_buffer(direction):
    load, p95_ms, _ = fill(direction, Path(20, 200, delay_ms=10, loss=0.01))
    assert p95_ms == pytest.approx(200, rel=0.2)
    assert load.mbps == pytest.approx(20, rel=0.03)


def test_a_load_that_does_not_fill_the_line_says_why(direction):
    capped, *_ = fill(direction, Path(20, 200, delay_ms=10), max_bandwidth_mbps=5)
    assert "bandwidth limit" in capped.why_not_full()
    far, *_ = fill(direction, Path(200, 200, delay_ms=400))
    assert "too soon" in far.why_not_full()


def test_the_summary_names_this_load(direction):
    for options, name in ((FILL, "buffer filling"), (TRACKING, "tracking")):
        test = Simulation(direction, Path(5), **options | {"duration_s": 1}).run()
        assert search_name(test.result()) == name


def test_a_consumer_gets_no_other_high_threshold(direction):
    test = Simulation(direction, Path(5), **FILL | {"low_delay_ms": 700, "duration_s": 1}).run()
    assert test.result().granted.upper_delay_ms == 300
