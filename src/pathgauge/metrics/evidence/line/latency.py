"""How many of an evening's probes failed the FCC's latency limit, at the least and at the most."""

from collections import defaultdict
from collections.abc import Iterator
from datetime import date, timedelta
from math import ceil

from msgspec import Struct

from pathgauge.base.zones import Zone
from pathgauge.metrics.evidence.line.account import Account, is_sure
from pathgauge.metrics.evidence.line.log import Stretch, span_of
from pathgauge.metrics.evidence.line.spans import Span
from pathgauge.metrics.evidence.line.spells import PROBES_A_SECOND
from pathgauge.metrics.evidence.records import SLOW_MS

PEAK_HOURS = range(18, 24)


class Tally(Struct):
    total: int = 0
    least: int = 0  # that failed
    most: int = 0


def evening(day: date, zone: Zone) -> Span:
    return zone.unix_s(day, PEAK_HOURS.start), zone.unix_s(day + timedelta(days=1))


def _late(stretch: Stretch, limit_ms: float) -> tuple[int, int]:
    """A minute counts only the replies over SLOW_MS. Its median and maximum bound the others."""
    answered, slow = stretch.sent - stretch.lost, stretch.slow
    if limit_ms == SLOW_MS:
        return slow, slow
    if stretch.max_ms is None or stretch.max_ms <= limit_ms:
        return 0, 0
    least, most = (1, slow) if limit_ms > SLOW_MS else (max(1, slow), answered)
    if stretch.is_minute and stretch.median_ms is not None:
        if stretch.median_ms > limit_ms:
            least = max(least, ceil(answered / 2))
        else:
            most = min(most, answered // 2)
    return least, max(least, most)


def _tally(stretch: Stretch, limit_ms: float) -> Tally:
    least, most = (stretch.lost + each for each in _late(stretch, limit_ms))
    busy_failed = stretch.lost + stretch.slow - stretch.quiet_failed
    busy_sent = stretch.sent - stretch.quiet_sent
    least = max(0, least - (busy_failed if limit_ms >= SLOW_MS else busy_sent))
    if not stretch.unsplit_sent:
        return Tally(stretch.sent, least, most)
    # Old minutes were busy by this host's own counters, whatever their delay: they are set aside.
    most -= busy_failed if limit_ms <= SLOW_MS else 0
    return Tally(stretch.quiet_sent, least, min(most, stretch.quiet_sent))


def _evenings_in(span: Span, zone: Zone) -> Iterator[tuple[date, float]]:
    """Each with the seconds that it shares with the span."""
    day = zone.local(span[0]).date()
    while (hours := evening(day, zone))[0] < span[1]:
        yield day, min(hours[1], span[1]) - max(hours[0], span[0])
        day += timedelta(days=1)


def by_evening(account: Account, limit_ms: float, zone: Zone) -> dict[date, Tally]:
    days: dict[date, Tally] = defaultdict(Tally)
    for stretch in account.stretches:
        if stretch.sent and (at := zone.local(stretch.from_s)).hour in PEAK_HOURS:
            tally, more = days[at.date()], _tally(stretch, limit_ms)
            tally.total += more.total
            tally.least += more.least
            tally.most += more.most
    for spell in account.spells:
        if spell.cause == "line":
            continue
        failed = spell.lost + spell.slow
        for day, shared_s in _evenings_in(span_of(spell), zone):
            days[day].least -= failed if limit_ms >= SLOW_MS else spell.sent
            # Of a spell that crosses the evening's edge, nobody knows which probes lie inside.
            if spell.cause and shared_s >= spell.duration_s - 0.01:
                days[day].total -= spell.sent
                days[day].most -= failed if limit_ms <= SLOW_MS else spell.lost
    for outage in account.outages:
        for day, shared_s in () if is_sure(outage) else _evenings_in(span_of(outage), zone):
            days[day].least -= ceil(PROBES_A_SECOND * shared_s) + 1
    for span in account.fallbacks:  # these replies came over another line
        for day, shared_s in _evenings_in(span, zone):
            days[day].least -= ceil(PROBES_A_SECOND * shared_s)
            days[day].most += ceil(PROBES_A_SECOND * shared_s)
    for tally in days.values():
        tally.most = max(0, min(tally.most, tally.total))
        tally.least = max(0, min(tally.least, tally.most))
    return {day: tally for day, tally in days.items() if tally.total > 0}
