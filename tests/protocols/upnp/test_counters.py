"""The household's traffic from counters that wrap, restart or miss traffic."""

import random

import pytest
from msgspec.structs import replace

from pathgauge.metrics.capacity.results import CapacityReport
from pathgauge.protocols.upnp.counters import Counters, misses_traffic, rates_mbps, reading
from tests.rigs.simulation import HEADER_BYTES, TRACKING, Path, Simulation

WRAP = 2**32


def pair(down_bytes, up_bytes, start=WRAP - 1000, seconds=10, sync_mbps=50, wrap=WRAP):
    rates = {"sync_down_mbps": sync_mbps, "sync_up_mbps": sync_mbps}
    before = Counters(at_s=0, down_bytes=start, up_bytes=5000, uptime_s=100, **rates)
    counts = {"down_bytes": (start + down_bytes) % wrap, "up_bytes": 5000 + up_bytes}
    return before, replace(before, at_s=seconds, uptime_s=100 + seconds, **counts)


def test_a_rate_is_true_or_unknown():
    chance, known = random.Random(1), 0
    for _ in range(2000):
        sync_mbps, seconds = chance.choice([20, 1000, 4000]), chance.choice([10, 60])
        mbps, wrap = chance.uniform(0.1, sync_mbps), chance.choice([WRAP, WRAP**2])
        size_bytes, start = int(mbps * seconds * 125_000), chance.randrange(WRAP)
        rates = rates_mbps(*pair(size_bytes, 1000, start, seconds, sync_mbps, wrap))
        assert rates or sync_mbps * seconds > 10_000
        assert not rates or rates[0] == pytest.approx(mbps, abs=0.001)
        known += bool(rates)
    assert 1000 < known < 2000


def test_a_reset_or_a_standstill_is_unknown():
    before, after = pair(1_250_000, 125_000)
    assert rates_mbps(before, after) == (1, 0.1)
    assert rates_mbps(before, replace(after, uptime_s=3)) is None
    assert rates_mbps(before, replace(after, up_bytes=10, uptime_s=None)) is None
    assert rates_mbps(replace(before, down_bytes=10**9), after) is None
    assert rates_mbps(*pair(0, 0)) is None


@pytest.mark.parametrize("framing_bytes", [0, 30])
def test_only_the_households_traffic_is_left(direction, framing_bytes):
    run = Simulation(direction, Path(4, loss=0.02), duration_s=4, **TRACKING).run()
    result = run.result()
    report = CapacityReport(ok=True, started_at=result.started_at, results=[result])
    sent = run.sender.machine.record
    load = sent.sent_ip_bytes + sent.sent_datagrams * framing_bytes
    feedback = len(run.receiver.sent) * (204 + HEADER_BYTES + framing_bytes)

    def counters(load_bytes):
        return pair(*(load_bytes, feedback)[:: 1 if direction == "down" else -1])

    def others(load_bytes):
        found = reading(*counters(load_bytes), report)
        return (found.other_down_mbps, found.other_up_mbps)[:: 1 if direction == "down" else -1]

    assert others(load) == (0, 0)
    assert others(load + 2_500_000) == (pytest.approx(2, abs=0.1), 0)
    assert others(load // 10) == (None, None)
    assert misses_traffic(*counters(load // 10), report)
    assert reading(*counters(load), replace(report, ok=False)).other_down_mbps is None
