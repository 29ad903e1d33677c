"""Links that stall and then deliver in a rush: the one restart, and figures shown as "at least"."""

import random
import statistics

import pytest

from pathgauge.metrics.capacity.analysis.mean_rate import steady_mean_mbps
from pathgauge.metrics.capacity.results import is_lower_bound
from pathgauge.net.capacity.command import command_for
from pathgauge.net.capacity.request import CapacityRequest
from tests.rigs.links import Link, figure_error, rushing_link
from tests.rigs.matrices import exhaustive
from tests.rigs.restarting import default_test
from tests.rigs.simulation import TRACKING, Simulation


def codes(result):
    return [warning.code for warning in result.warnings]


@pytest.mark.parametrize("seeds", [range(6), *exhaustive(range(6, 46))], ids=str)
def test_a_link_that_stalls_and_rushes_is_read_closely_or_as_at_least(seeds):
    errors, unnamed, bounds = [], 0, 0
    for seed in seeds:
        link = rushing_link(seed, most_mbps=5)
        result = default_test(("down", "up")[seed % 2], link)
        errors.append(abs(figure_error(result.capacity_mbps, link.offered_mbps())))
        unnamed += errors[-1] > 0.08 and not is_lower_bound(result)
        bounds += is_lower_bound(result)
    assert statistics.median(errors) <= 0.03
    assert unnamed <= 0.15 * len(seeds)
    assert bounds <= len(seeds) / 3


def test_a_restart_is_named_and_keeps_to_the_tests_own_time(direction):
    link = rushing_link(3, most_mbps=5)
    result = default_test(direction, link)
    at_s, granted = result.restarted_at_s, result.granted
    assert codes(result) == ["restarted", "varying"]
    assert f"restarted at {at_s} s" in result.warnings[0].message
    assert (granted.low_delay_ms, granted.upper_delay_ms, granted.duration_s) == (100, 300, 10)
    assert [each.from_s for each in result.sub_intervals] == [e for e in range(10) if e != at_s - 1]
    assert (
        result.ip_bytes > sum(each.mbps * each.duration_s for each in result.sub_intervals) * 125e3
    )
    offered = link.offered_mbps()
    counted = offered[1 : at_s - 1] + offered[at_s + 1 :]
    assert steady_mean_mbps(result) == pytest.approx(statistics.fmean(counted), rel=0.05)


@pytest.mark.parametrize("seed", [7, 9])
def test_a_link_that_fell_idle_in_its_best_second_gives_a_lower_bound(seed):
    link = rushing_link(seed, most_mbps=5)
    result = Simulation("up", link, **TRACKING).run().result()
    assert figure_error(result.capacity_mbps, link.offered_mbps()) < -0.08
    assert (codes(result), is_lower_bound(result)) == (["varying", "underfilled"], True)


@pytest.mark.parametrize(
    "settings", [{"quick": True}, {"max_delay_ms": 500}, {"duration_s": 5}, {"algorithm": "b"}]
)
def test_some_tests_never_restart(settings):
    assert default_test("up", rushing_link(3, most_mbps=5), **settings).restarted_at_s is None


def steady_link(seed):
    chance = random.Random(seed)
    mbps = chance.choice([0.256, 0.9, 3, 8])
    outage = [mbps] * chance.randrange(500, 4000) + [0] * chance.randrange(100, 800)
    kind = [
        {},
        {"slot_ms": chance.uniform(2, 25)},
        {"codel_ms": 5},
        {"loss": 0.03},
        {"cross_mbps": mbps / 3},
        {"mbps": outage + [mbps] * 12_000},
    ][seed % 6]
    path = {"queue_ms": chance.choice([3, 100, 600]), "delay_ms": chance.choice([2, 20, 70, 300])}
    return Link(**{"mbps": mbps} | path | kind, seed=seed)


@pytest.mark.parametrize("seeds", [range(6), *exhaustive(range(6, 120))], ids=str)
def test_a_steady_link_is_not_restarted(seeds):
    for seed in seeds:
        result = default_test(("down", "up")[seed // 6 % 2], steady_link(seed), duration_s=9)
        assert result.restarted_at_s is None, seed


@pytest.mark.parametrize(("name", "default_ms"), [("low_delay_ms", 30), ("upper_delay_ms", 90)])
def test_a_threshold_that_is_set_to_its_default_is_the_users_own(name, default_ms):
    asked = CapacityRequest("server.example", **{name: default_ms})
    assert asked.has_own_thresholds
    assert f"-delay {default_ms}ms" in command_for(asked, "up")
    assert not CapacityRequest("server.example").has_own_thresholds
