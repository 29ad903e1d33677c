"""Which of a monitor's records belong to the judged line, in the period that was asked for."""

from collections.abc import Iterable, Iterator
from itertools import pairwise
from math import inf

from msgspec.structs import replace

from pathgauge.metrics.evidence.clocks import EARLIEST_TRUE_S
from pathgauge.metrics.evidence.line.log import (
    Fault,
    LineLog,
    Stretch,
    part_of,
    span_of,
    stretch_of,
)
from pathgauge.metrics.evidence.line.spans import Period, Span, Spans, moment
from pathgauge.metrics.evidence.line.spells import spells_of_old_minutes
from pathgauge.metrics.evidence.records import BadSpell, LineChange, Minute, Outage, Record

_LEAST_OUTAGE_S = 2.0
_SEAM_S = 0.5  # neighbours may overlap by the time between two probes
# Records are misdated if they lie in the future, and this long after all the others.
_FUTURE_GAP_S = 30 * 86_400


def is_sure(outage: Outage) -> bool:
    """Whether it was surely the line's. An old confirmed one may have been the home's router."""
    return outage.cause == "line" and outage.confirmed and outage.after_hop is not None


def _false_times(times_s: Iterable[float], now_s: float) -> Spans:
    true_s = sorted(each for each in times_s if each >= EARLIEST_TRUE_S)
    jumps_s = (b for a, b in pairwise(true_s) if b > now_s + 86_400 and b - a > _FUTURE_GAP_S)
    return Spans([(-inf, EARLIEST_TRUE_S), (next(jumps_s, inf), inf)])


def _times_of_other_lines(changes: list[LineChange], uplink: int) -> Iterator[Span]:
    from_s, is_other = -inf, uplink != 1
    for each in changes:
        if is_other:
            yield from_s, each.started_at.timestamp()
        from_s = each.started_at.timestamp()
        is_other = (each.uplink if each.change == "elsewhere" else each.main_uplink) != uplink
    if is_other:
        yield from_s, inf


def _fallback_span(outage: Outage) -> Span:
    from_s, to_s = span_of(outage)
    return max(from_s, to_s - outage.fallback_s), to_s


def _without_own_fallback(outages: Iterable[Outage], uplink: int) -> Iterator[Outage]:
    for each in outages:
        if each.fallback_uplink != uplink:
            yield each
        elif (left_s := round(each.duration_s - each.fallback_s, 2)) >= _LEAST_OUTAGE_S:
            yield replace(each, duration_s=left_s, fallback_s=0.0, fallback_uplink=None, ended=True)


def clipped(faults: Iterable[Fault], hidden: Spans) -> Iterator[Fault]:
    """One that is cut off at its end has not `ended`. A spell's counts are shared out by time."""
    for each in faults:
        whole = span_of(each)
        for from_s, to_s in hidden.outside(*whole):
            if (from_s, to_s) == whole:
                yield each
                continue
            changes: dict[str, object] = {
                "started_at": moment(from_s),
                "duration_s": round(to_s - from_s, 2),
                "ended": each.ended and to_s == whole[1],
            }
            if isinstance(each, Outage):
                fallback_s = round(max(0, to_s - max(from_s, _fallback_span(each)[0])), 2)
                uplink = each.fallback_uplink if fallback_s else None
                changes |= {"fallback_s": fallback_s, "fallback_uplink": uplink}
            else:
                share = (to_s - from_s) / each.duration_s
                changes |= {e: round(getattr(each, e) * share) for e in ("sent", "lost", "slow")}
            yield replace(each, **changes)


def _outside(stretches: Iterable[Stretch], hidden: Spans) -> Iterator[Stretch]:
    for each in stretches:
        if hidden.touches(each.from_s, each.to_s):
            yield from (part_of(each, *span) for span in hidden.outside(each.from_s, each.to_s))
        elif each.from_s < each.to_s:
            yield each


def _once(faults: Iterable[Fault]) -> Iterator[Fault]:
    """They are in order. An export of a period holds parts of faults, and two monitors see one."""
    ends_s: dict[object, float] = {}
    for each in faults:
        (from_s, to_s), end_s = span_of(each), ends_s.get(each.cause, -inf)
        if from_s >= end_s - _SEAM_S:
            yield each
        elif to_s > end_s + _SEAM_S:
            yield from clipped([each], Spans([(-inf, end_s)]))
        ends_s[each.cause] = max(end_s, to_s)


def within(record: Record, period: Period, hidden: Spans) -> Iterator[Record]:
    """Its parts in a period whose `hidden` is given. Earlier changes tell which line it had."""
    from_s = record.started_at.timestamp()
    if isinstance(record, Outage | BadSpell):
        yield from clipped([record], hidden)
    elif isinstance(record, Minute) and hidden.touches(from_s, from_s + record.duration_s):
        for span in hidden.outside(from_s, from_s + record.duration_s):
            part = part_of(stretch_of(record), *span)
            yield replace(
                record,
                started_at=moment(part.from_s),
                duration_s=round(part.to_s - part.from_s, 2),
                observed_s=round(part.observed_s, 2),
                sent=part.sent,
                lost=part.lost,
                slow=part.slow,
                outage_lost=None if record.outage_lost is None else part.outage_lost,
            )
    elif from_s <= period.until_s if isinstance(record, LineChange) else from_s not in hidden:
        yield record


class Account:
    """The judged line is the one that was the main line at the period's end."""

    def __init__(
        self, log: LineLog, period: Period, runs_s: Iterable[float] = (), now_s: float = inf
    ) -> None:
        stretches, outages, spells = (
            log.stretches(),
            [*_once(log.outages())],
            [*_once(log.spells())],
        )
        faults_s = [span_of(e)[0] for e in outages] + [span_of(e)[0] for e in spells]
        times_s = [*faults_s, *(each.from_s for each in stretches), *runs_s]
        self.false_times, self.unasked = _false_times(times_s, now_s), period.hidden()
        self.misdated = sum(e in self.false_times and e not in self.unasked for e in times_s)
        changes = [
            log.changes[at_s]
            for at_s in sorted(log.changes)
            if at_s <= period.until_s and (at_s < EARLIEST_TRUE_S or at_s not in self.false_times)
        ]
        self.uplink = changes[-1].main_uplink if changes else 1
        self.other_lines = Spans(_times_of_other_lines(changes, self.uplink))
        self._untold = Spans([*self.unasked, *self.false_times])
        self.hidden = Spans([*self._untold, *self.other_lines])
        self.other_lines_s = sum(
            self._untold.outside_s(e.from_s, e.to_s) - self.hidden.outside_s(e.from_s, e.to_s)
            for e in stretches
            if self.other_lines.touches(e.from_s, e.to_s)
        )

        outages = list(_without_own_fallback(outages, self.uplink))
        self.fallbacks = Spans(map(_fallback_span, outages))
        self.stretches = list(_outside(stretches, self.hidden))
        shown = list(clipped(outages, self.hidden))
        self.outages, self.server_outages, self.home_outages = (
            [each for each in shown if each.cause == cause] for cause in ("line", "server", "home")
        )
        self.down = Spans(map(span_of, self.outages))
        spells += spells_of_old_minutes(self.stretches, self.down)
        spells.sort(key=lambda each: each.started_at)
        # In parts, as they were saved.
        self.spells: list[BadSpell] = list(clipped(spells, Spans([*self.hidden, *self.fallbacks])))

        at_home_s = sum(each.duration_s for each in self.home_outages)
        self.observed_s = max(0.0, sum(each.observed_s for each in self.stretches) - at_home_s)
        self.watched_s = 0.0
        if self.stretches:
            self.watched_s = self.hidden.outside_s(
                self.stretches[0].from_s, self.stretches[-1].to_s
            )
        self.down_s = sum(each.duration_s for each in self.outages)
        self.surely_down_s = sum(each.duration_s for each in self.outages if is_sure(each))

    def availability(self, down_s: float) -> float | None:
        return round(max(0, 1 - down_s / self.observed_s), 9) if self.observed_s else None
