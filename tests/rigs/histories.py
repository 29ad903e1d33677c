"""Saved capacity tests and whole histories, made from one simulated run."""

import random
import zlib
from contextlib import closing
from datetime import UTC, datetime, timedelta
from functools import cache
from zoneinfo import ZoneInfo

from msgspec import json
from msgspec.structs import replace

from pathgauge import CapacityReport
from pathgauge.metrics.evidence.records import BadSpell, HopCount, Minute, Outage
from pathgauge.store.minutes import FIELDS, ms_of
from pathgauge.store.writer import HistoryWriter
from tests.rigs.simulation import TRACKING, Path, Simulation

BERLIN = "Europe/Berlin"
_PLACES = (
    {"cause": "line", "after_hop": 1, "by_hop": 2, "segment": "access"},
    {"cause": "line", "after_hop": 3, "by_hop": 4, "segment": "beyond"},
    {"cause": "home", "after_hop": 0, "by_hop": 1, "segment": "home"},
    {"cause": "server", "after_hop": 7, "by_hop": 8, "segment": "beyond"},
    {},
)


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


def _fault(at, chance):
    """An outage or a bad spell of any party, with the evidence of eight hops."""
    place = chance.choice(_PLACES)
    hops = tuple(
        HopCount(hop, f"198.51.100.{hop}", 30, 30 * (hop <= place.get("after_hop", 0)), 1.5 * hop)
        for hop in range(1, 9)
    )
    fields = {"started_at": at, "duration_s": round(chance.uniform(5, 40), 2), "hops": hops} | place
    if chance.random() < 0.5:
        return Outage(confirmed=place.get("cause") == "line", **fields)
    sent = round(3 * fields["duration_s"])
    counts = {"sent": sent, "lost": sent // 5, "slow": 0, "loss_ratio": round(sent // 5 / sent, 6)}
    return BadSpell(max_delay_ms=round(chance.uniform(20, 90), 2), **counts | fields)


def _minute_rows(at, chance, is_peak, faults):
    """Each fault lies within one minute."""
    first_ms, spread_ms = ms_of(at), 2 + 9 * is_peak
    delays_ms = (11 + int(100 * spread_ms * chance.random()) / 100 for _ in range(60))
    rows = [
        [first_ms + 60_000 * index, 1, 60, 60, 180, 0, 0, ms, ms + 7.31, 0, 0]
        for index, ms in enumerate(delays_ms)
    ]
    for each in faults:
        row, probes = rows[each.started_at.minute], round(3 * each.duration_s)
        if isinstance(each, BadSpell):
            row[5], row[8] = each.lost, each.max_delay_ms
        elif each.cause == "line":
            row[5] = row[10] = probes
        else:
            row[4] -= probes
    return rows


def write_history(path, days, note=None, faults_an_hour=1 / 150):
    """A line of 100/40 Mbit/s that slows in the evening. At most one fault fits in an hour."""
    chance, start = random.Random(1), local(2026, 3, 1)
    put_minute = (
        f"INSERT INTO minutes (started_ms, writer, {', '.join(FIELDS)}) VALUES (?{', ?' * 10})"
    )
    put_test = (
        "INSERT INTO records (started_ms, kind, writer, document) VALUES (?, 'capacity', 1, ?)"
    )

    @cache  # years are quick to write if only the time differs among many of the tests
    def document(is_peak, _variant):
        down_mbps = chance.uniform(45, 85) if is_peak else chance.uniform(94, 99)
        changes = {"limited_by": "receiver"} if chance.random() < 0.01 else {}
        rates = round(down_mbps, 4), round(chance.uniform(38, 40), 4)
        return json.encode(saved_test(start, *rates, note=note, **changes))

    with closing(HistoryWriter(path)) as history, history.transaction():
        history.remember({"time_zone": BERLIN})
        for hours in range(24 * days):
            day, hour = divmod(hours, 24)
            if day % 30 == 10 and hour >= 6:  # the host was off for that day
                continue
            at, is_peak = start + timedelta(hours=hours), 19 <= hour < 22
            test_at = at + timedelta(minutes=chance.uniform(0, 50))
            text = document(is_peak, chance.randrange(500))
            text = text.replace(json.encode(start), json.encode(test_at))
            history.db.execute(put_test, (ms_of(test_at), zlib.compress(text)))
            has_fault = chance.random() < faults_an_hour
            faults = [_fault(at + timedelta(minutes=55), chance)] if has_fault else []
            history.add(faults)
            history.db.executemany(put_minute, _minute_rows(at, chance, is_peak, faults))
