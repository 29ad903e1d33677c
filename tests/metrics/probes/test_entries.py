"""Every entry against a scripted peer, with its figure worked out here by other means."""

import math
import statistics
from itertools import islice, pairwise
from random import Random

import pytest

from pathgauge.metrics.probes.entries import ENTRIES, find_entry
from pathgauge.metrics.probes.plan import plan_entry
from pathgauge.metrics.probes.probing import offsets_ns, start_delay_ns
from pathgauge.metrics.probes.statistics import describe
from tests.rigs.probes import MS, Scripted

ACTIVE = [entry.key for entry in ENTRIES if entry.probes]


def there(at):
    return None if at % 10 == 4 else 5 + at * 37 % 23 / 4


def back(at):
    return None if at % 25 == 7 else 3 + at % 3


def p95(values):
    return min(
        each for each in values if sum(other <= each for other in values) >= 0.95 * len(values)
    )


@pytest.mark.parametrize("key", ACTIVE)
def test_the_figure_of_each_entry(key):
    entry = find_entry(key)
    is_stamp = entry.probes.protocol == "stamp"
    seconds = 2 if entry.probes.schedule == "periodic" else 60
    run = Scripted(key, there, back, seconds=seconds, holding_ms=2 * is_stamp).run()
    sent = range(len(run.sent_ns))
    answered = [at for at in sent if there(at) and back(at)]
    one_way = [there(at) / 1000 for at in answered]
    values = {
        "round_trip": [(there(at) + back(at)) / 1000 for at in answered],
        "one_way": one_way,
        "variation": [value - min(one_way) for value in one_way],
        "round_trip_loss": [100 * (at not in answered) for at in sent],
        "one_way_loss": [100 * (there(at) is None or at > answered[-1]) for at in sent],
    }[entry.quantity]
    compute = {"p95": p95, "min": min, "max": max, "deviation": statistics.pstdev}
    metric = run.metric
    assert (metric.id, metric.name, metric.custom, metric.reliable) == (entry.id, entry.name, 0, 1)
    assert len(sent) > len(answered) > 40
    if entry.statistic != "raw":
        expected = compute.get(entry.statistic, statistics.fmean)(values)
        assert metric.value == pytest.approx(expected, abs=1.5e-9)
    if entry.unit == "logical":
        assert [100 * each.value for each in metric.raw] == values
    elif entry.with_raw:
        assert [each.value for each in metric.raw if each.value is not None] == pytest.approx(
            values
        )
        assert len(metric.raw) == len(sent)


def test_names_and_ids():
    assert [entry.id for entry in ENTRIES] == [*range(1, 27), *[None] * 14]
    assert {key: find_entry(key).name for key in (1, 3, 5, 10, 17, 21, "draft-8-deviation")} == {
        1: "RTDelay_Active_IP-UDP-Periodic_RFC8912sec4_Seconds_95Percentile",
        3: "OWPDV_Active_IP-UDP-Periodic_RFC8912sec5_Seconds_95Percentile",
        5: "RLDNS_Active_IP-UDP-Poisson_RFC8912sec6_Logical_Raw",
        10: "OWDelay_Active_IP-UDP-Poisson-Payload250B_RFC8912sec7_Seconds_StdDev",
        17: "OWLoss_Active_IP-UDP-Periodic20m-Payload142B_RFC8912sec8_Percent_LossRatio",
        21: "RTLoss_Active_IP-ICMP-SendOnRcv_RFC8912sec9_Percent_LossRatio",
        "draft-8-deviation": "Act_IP_UDP_Periodic-var_UDP-Payload-142_One-way_Delay_Std_Dev",
    }
    assert all(find_entry(entry.name.upper()) is entry for entry in ENTRIES)


@pytest.mark.parametrize(
    ("key", "changes", "is_custom"),
    [
        (1, {"interval_s": 0.02, "dscp": 0}, False),
        (1, {"interval_s": 0.1}, True),
        (6, {"interval_s": 0.1}, True),
        ("draft-7-mean", {"interval_s": 0.1}, False),
        ("draft-7-mean", {"payload_bytes": 251}, True),
        (18, {"interval_s": 0.2}, False),
        (18, {"hop_limit": 64}, True),
        (4, {"source_port": None}, True),
    ],
)
def test_only_a_run_that_keeps_every_fixed_parameter_has_the_name(key, changes, is_custom):
    metric = Scripted(key, lambda _: 1, changes=changes).run().metric
    assert (metric.custom, bool(metric.deviations)) == (is_custom, is_custom)
    assert metric.name.startswith("custom_") == is_custom
    assert not (is_custom and metric.id)


def test_statistics_on_a_sample_worked_by_hand():
    delays_ms = [12.1, 11.8, 13.4, 12.0, None, 25.7, 11.9, 12.6, 14.2, 12.4]
    found = describe(each and round(each * MS) for each in delays_ms)
    assert (found.p95_s, found.mean_s, found.deviation_s) == (0.0257, 0.014011111, 0.004198795)
    assert (found.min_s, found.median_s, found.max_s) == (0.0118, 0.0124, 0.0257)
    assert [describe(range(count)).p95_s * 1e9 for count in (19, 20, 21, 100)] == [18, 18, 19, 94]
    assert (describe([None]), describe([5]).deviation_s) == (None, 0)


def test_poisson_gaps_fit_the_exponential_distribution():
    times_ns = islice(offsets_ns(find_entry(6).probes, Random(2330)), 5001)
    gaps_s = sorted((after - before) / 1e9 for before, after in pairwise(times_ns))

    def anderson_darling(mean_s):  # RFC 2330 §11.4
        z, n = [1 - math.exp(-gap_s / mean_s) for gap_s in gaps_s], len(gaps_s)
        return -n - sum((2 * i + 1) * math.log(z[i] * (1 - z[-1 - i])) for i in range(n)) / n

    assert anderson_darling(1.0) < 2.492 < anderson_darling(1.1)  # its 5 % point


def test_a_long_gap_is_clipped():
    probes = plan_entry(find_entry(6), {"gap_limit_s": 0.5}).probes
    gaps_ns = [b - a for a, b in pairwise(islice(offsets_ns(probes, Random(1)), 1001))]
    assert max(gaps_ns) == 500 * MS
    assert gaps_ns.count(500 * MS) == pytest.approx(1000 * math.exp(-0.5), abs=50)


def test_a_periodic_stream_starts_at_random_and_keeps_its_period():
    starts_s = [start_delay_ns(find_entry(1).probes, Random(seed)) / 1e9 for seed in range(200)]
    assert 0 <= min(starts_s) < 0.05 < 0.95 < max(starts_s) < 1
    sent_ns = Scripted(1, lambda _: 50, seconds=10).run().sent_ns
    assert (len(sent_ns), {b - a for a, b in pairwise(sent_ns)}) == (500, {20 * MS})


def test_icmp_sends_on_receipt():
    run = Scripted(18, [10, 250, None, 10].__getitem__, count=4).run()
    assert [(b - a) // MS for a, b in pairwise(run.sent_ns)] == [100, 250, 3000]
