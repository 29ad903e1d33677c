"""A fixed rate is judged by all of its seconds, on the simulated path."""

from datetime import UTC, datetime
from itertools import count

import pytest

from pathgauge.metrics.capacity.analysis.assessment import reaches
from pathgauge.metrics.capacity.results import CapacityReport
from pathgauge.output.capacity.page import describe
from pathgauge.output.capacity.text import summary_lines
from pathgauge.protocols.udpstp.server.policy import Policy
from tests.rigs.simulation import Path, Simulation, cut_between, kind_of


def fixed(direction, path, **options):
    options = {"rate_mbps": 2, "duration_s": 6, "policy": Policy(allow_fixed_rate=True)} | options
    return Simulation(direction, path, **options).run().result()


def codes(result):
    return [warning.code for warning in result.warnings]


def lossy_in_odd_seconds():
    numbers = count()

    def tamper(datagram, at_s):
        is_lost = kind_of(datagram) == "load" and int(at_s) % 2 and next(numbers) % 10
        return None if is_lost else datagram

    return Path(20, tamper=tamper)


def test_the_views_give_the_loss_of_the_whole_test(direction):
    result = fixed(direction, lossy_in_odd_seconds(), max_loss_ratio=0.001, max_delay_ms=10)
    assert result.whole_test.loss_ratio == pytest.approx(0.45, abs=0.01)
    assert result.lowest_mbps == pytest.approx(0.2, abs=0.03)
    assert codes(result) == ["criteria_missed"]
    assert "lower --rate" in result.advice
    report = CapacityReport(ok=True, started_at=datetime.now(UTC), results=[result])
    loss = f"{100 * result.whole_test.loss_ratio:.2f} %"
    for view in (summary_lines(report), describe(report).verdict):
        assert loss in " ".join(view)
    assert (reaches(result, 1.5), reaches(result, 0.1)) == (False, True)


@pytest.mark.parametrize("rate_mbps", [0.5, 2, 7])
def test_a_rate_that_the_path_carries_reaches_itself_without_a_warning(direction, rate_mbps):
    path = Path(20, delay_ms=10, jitter_ms=2)
    result = fixed(direction, path, rate_mbps=rate_mbps, duration_s=3, max_delay_ms=30)
    assert (codes(result), reaches(result, rate_mbps)) == ([], True)
    assert not reaches(result, 1.03 * rate_mbps)


def test_one_slow_moment_misses_the_delay_criterion(direction):
    path = Path(lambda at_s: 1.5 if 2.2 < at_s < 2.6 else 20, queue_ms=500)
    result = fixed(direction, path, max_delay_ms=50)
    assert result.whole_test.rtt_max_ms > 90
    assert "The round trip reached" in result.warnings[-1].message


def test_an_empty_sub_interval_is_a_miss(direction):
    result = fixed(direction, Path(20, tamper=cut_between(2, 2.7)), sub_interval_ms=200)
    assert ("criteria_missed" in codes(result), reaches(result, 0.1)) == (True, False)


def test_loss_at_the_very_end_is_a_miss(direction):
    result = fixed(direction, Path(20, tamper=cut_between(5.5, 6.2)))
    assert ("criteria_missed" in codes(result), reaches(result, 1.5)) == (True, False)


def test_steady_loss_gets_no_advice_about_a_search(direction):
    result = fixed(direction, Path(20, loss=0.3))
    assert (result.limited_by, "lower --rate" in result.advice) == ("loss", True)


def test_runs_of_loss_across_the_edges_of_seconds_are_not_blamed_on_the_sender(direction):
    def tamper(datagram, at_s):
        return None if kind_of(datagram) == "load" and at_s > 0.5 and at_s % 1 > 0.7 else datagram

    assert fixed(direction, Path(20, tamper=tamper)).limited_by == "loss"
