"""Saved capacity tests and whole histories, made from one simulated run."""

import random
from contextlib import closing
from datetime import UTC, datetime, timedelta
from functools import cache
from zoneinfo import ZoneInfo

from msgspec.structs import replace

from pathgauge import CapacityReport
from pathgauge.metrics.evidence.records import Minute, Outage
from pathgauge.store.writer import HistoryWriter
from tests.rigs.simulation import TRACKING, Path, Simulation

BERLIN = "Europe/Berlin"


def local(*fields, zone=BERLIN):
    """In UTC, so that adding hours adds elapsed time."""
    return datetime(*fields, tzinfo=ZoneInfo(zone)).astimezone(UTC)


@cache
def _simulated(direction):
    return Simulation(direction, Path(10, delay_ms=9, queue_ms=45), **TRACKING).run().result()


def _result(direction, at, mbps, changes):
    model = _simulated(direction)
    rates = dict.fromkeys(("capacity_mbps", "sustained_mbps", "typical_mbps", "lowest_mbps"), mbps)
    seconds = [replace(e, mbps=e.mbps * mbps / model.capacity_mbps) for e in model.sub_intervals]
    return replace(model, started_at=at, sub_intervals=seconds, **rates | changes)


def saved_test(at, down_mbps, up_mbps=None, zone=BERLIN, masked=False, note=None, **changes):
    """`changes` go into each direction's result."""
    rates = {"down": down_mbps, "up": up_mbps}
    results = [_result(way, at, mbps, changes) for way, mbps in rates.items() if mbps]
    return CapacityReport(
        ok=True,
        started_at=at,
        hosts=["gauge.example.net"],
        results=results,
        time_zone=zone,
        masked=masked,
        note=note,
        ip_bytes=sum(each.ip_bytes for each in results),
    )


def with_seconds(report, rates_mbps):
    """Its one direction has these rates, each on a full path, and the best of them as its figure."""
    (result,) = report.results
    full = result.sub_intervals[-2]
    seconds = [
        replace(
            full, number=at + 1, from_s=at, mbps=mbps, datagrams=round(mbps * 100), duration_s=1
        )
        for at, mbps in enumerate(rates_mbps)
    ]
    best = dict.fromkeys(("capacity_mbps", "sustained_mbps"), max(rates_mbps))
    return replace(report, results=[replace(result, sub_intervals=seconds, **best)])


def save(path, records):
    with closing(HistoryWriter(path)) as history, history.transaction():
        history.remember({"time_zone": BERLIN})
        history.add(records)


def minute(at, **changes):
    counts = {"duration_s": 60, "observed_s": 60, "sent": 180, "lost": 0, "slow": 0}
    return Minute(started_at=at, **counts | {"median_ms": 12.0, "max_ms": 15.0} | changes)


def write_history(path, days, note=None):
    """A line of 100/40 Mbit/s that slows in the evening, and is down about once a week."""
    chance = random.Random(1)
    with closing(HistoryWriter(path)) as history, history.transaction():
        history.remember({"time_zone": BERLIN})
        for day in range(days):
            midnight, records = local(2026, 3, 1) + timedelta(days=day), []
            for hour in range(24 if day % 30 != 10 else 6):  # the host was off for that day
                at, is_peak = midnight + timedelta(hours=hour), 19 <= hour < 22
                delays_ms = (round(chance.uniform(11, 13 + 9 * is_peak), 2) for _ in range(60))
                records += [
                    minute(at + timedelta(minutes=index), median_ms=ms, max_ms=ms + 7.31)
                    for index, ms in enumerate(delays_ms)
                ]
                down_mbps = chance.uniform(45, 85) if is_peak else chance.uniform(94, 99)
                changes = {"limited_by": "receiver"} if chance.random() < 0.01 else {}
                rates = round(down_mbps, 4), round(chance.uniform(38, 40), 4)
                at += timedelta(minutes=chance.uniform(0, 50))
                records.append(saved_test(at, *rates, note=note, **changes))
                if chance.random() < 1 / 150:
                    length_s = round(chance.expovariate(1 / 120), 2) + 2
                    began = at + timedelta(minutes=1)
                    records.append(Outage(started_at=began, duration_s=length_s, confirmed=True))
            history.add(records)
