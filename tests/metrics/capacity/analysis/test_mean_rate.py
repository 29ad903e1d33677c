"""A run's mean rate, against what the simulated link could carry."""

import pytest
from msgspec.structs import replace

from pathgauge.metrics.capacity.analysis.mean_rate import is_mean_lower_bound, steady_mean_mbps
from tests.rigs.links import varying_link
from tests.rigs.matrices import exhaustive
from tests.rigs.simulation import TRACKING, Path, Simulation

SEARCHES = {"tracking": TRACKING, "b": {"algorithm": "b"}, "c": {"algorithm": "c"}}


def measure(path, search="tracking", **options):
    return Simulation("down", path, **SEARCHES[search], **options).run().result()


@pytest.mark.parametrize("search", SEARCHES)
@pytest.mark.parametrize("options", [{}, {"duration_s": 3}, {"quick": True}])
@pytest.mark.parametrize("mbps", [3, *exhaustive(1, 40)])
def test_a_steady_line_gives_its_rate(search, options, mbps):
    result = measure(Path(mbps, delay_ms=10), search, **options)
    is_close = steady_mean_mbps(result) == pytest.approx(mbps, rel=0.005)
    assert is_close or (result.limited_by == "ramp" and is_mean_lower_bound(result))


@pytest.mark.parametrize("search", ["tracking", "b"])
def test_one_fast_second_does_not_set_the_mean(search):
    result = measure(Path(3), search)
    for fast in range(10):
        seconds = [
            replace(each, mbps=100 if at == fast else 30, delay_variation_min_ms=0)
            for at, each in enumerate(result.sub_intervals)
        ]
        stored = replace(result, sub_intervals=seconds, capacity_mbps=100, sustained_mbps=100)
        assert 30 <= steady_mean_mbps(stored) < 39


@pytest.mark.parametrize(("burst_s", "is_doubtful"), [(1, False), (3, False), (5, True)])
def test_a_burst_is_left_out(burst_s, is_doubtful):
    result = measure(Path(lambda at_s: 10 if at_s < burst_s else 4))
    assert steady_mean_mbps(result) == pytest.approx(4, rel=0.005)
    assert is_mean_lower_bound(result) == is_doubtful


def test_a_dip_counts():
    result = measure(Path(lambda at_s: 2 if 4 <= at_s < 6 else 5))
    assert steady_mean_mbps(result) == pytest.approx((7 * 5 + 2 * 2) / 9, rel=0.02)


@pytest.mark.parametrize("seed", [1, 2])
def test_a_varying_link_gives_its_mean_or_a_lower_bound(seed):
    true_mbps = sum(varying_link(seed, 10).offered_mbps()[1:]) / 9
    tracked, lagging = (measure(varying_link(seed, 10), search) for search in ("tracking", "b"))
    assert steady_mean_mbps(tracked) == pytest.approx(true_mbps, rel=0.05)
    assert steady_mean_mbps(lagging) < true_mbps
    assert (is_mean_lower_bound(tracked), is_mean_lower_bound(lagging)) == (False, True)
