"""The records of some files, held so that years fit in memory, and a copy counts once."""

from bisect import bisect_left
from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import groupby
from operator import attrgetter
from statistics import fmean
from typing import TypeVar

from msgspec import Struct, msgpack
from msgspec.structs import replace

from pathgauge.metrics.evidence.line.spans import Span
from pathgauge.metrics.evidence.records import (
    BadSpell,
    HopCount,
    LineChange,
    Minute,
    Outage,
    Postponed,
    Record,
)

Fault = TypeVar("Fault", bound=Outage | BadSpell)
_Number = TypeVar("_Number", bound=float | None)

_MAX_MINUTES = 50_000  # five weeks, in 20 MB. More are summed by the hour.
_MAX_WITH_HOPS = 2000  # of each kind, those that were read last
_HOUR_S = 3600
_ROUNDING_S = 0.5  # of the times of an hour's minutes together
_LONGEST_MINUTE_S = 90  # a minute ends with the first reply after its time
_HOPS = msgpack.Decoder(list[tuple[int, str, int, int, float | None]])
_COUNTS = "sent", "lost", "quiet_sent", "quiet_failed", "outage_lost", "unsplit_sent", "slow"
_by_start = attrgetter("from_s")


class Stretch(Struct, gc=False):
    """A minute, or neighbouring minutes together."""

    from_s: float
    to_s: float
    observed_s: float
    sent: int
    lost: int
    quiet_sent: int  # in minutes that were not busy
    quiet_failed: int  # of those: lost, or slow
    median_ms: float | None  # the mean of the minutes' medians
    max_ms: float | None
    outage_lost: int  # of the lost probes, those known to be in outages
    unsplit_sent: int  # in minutes from before version 0.3, which lack that count
    slow: int

    @property
    def is_minute(self) -> bool:
        return self.to_s - self.from_s <= _LONGEST_MINUTE_S


def stretch_of(minute: Minute) -> Stretch:
    from_s, is_quiet = minute.started_at.timestamp(), not minute.busy
    return Stretch(
        from_s=from_s,
        to_s=from_s + minute.duration_s,
        observed_s=minute.observed_s,
        sent=minute.sent,
        lost=minute.lost,
        quiet_sent=minute.sent if is_quiet else 0,
        quiet_failed=is_quiet * (minute.lost + minute.slow),
        median_ms=minute.median_ms,
        max_ms=minute.max_ms,
        outage_lost=minute.outage_lost or 0,
        unsplit_sent=minute.sent if minute.outage_lost is None else 0,
        slow=minute.slow,
    )


def part_of(whole: Stretch, from_s: float, to_s: float) -> Stretch:
    """Its counts are shared out by time."""
    if (from_s, to_s) == (whole.from_s, whole.to_s):
        return whole
    share = (to_s - from_s) / (whole.to_s - whole.from_s)
    counts = {name: round(getattr(whole, name) * share) for name in _COUNTS}
    return replace(whole, from_s=from_s, to_s=to_s, observed_s=whole.observed_s * share, **counts)


def _sum_of(parts: list[Stretch]) -> Stretch:
    medians_ms = [each.median_ms for each in parts if each.median_ms is not None]
    return Stretch(
        from_s=parts[0].from_s,
        to_s=parts[-1].to_s,
        median_ms=fmean(medians_ms) if medians_ms else None,
        max_ms=max((each.max_ms for each in parts if each.max_ms is not None), default=None),
        **{name: sum(map(attrgetter(name), parts)) for name in ("observed_s", *_COUNTS)},
    )


@lru_cache(maxsize=4096, typed=True)
def shared(number: _Number) -> _Number:
    """An equal number that is already in memory, since each copy takes 32 bytes."""
    return number


def _with_shared_numbers(stretch: Stretch) -> Stretch:
    """Most stretches have the same counts, and start where the last one ended."""
    stretch.from_s, stretch.to_s = shared(stretch.from_s), shared(stretch.to_s)
    stretch.observed_s, stretch.max_ms = shared(stretch.observed_s), shared(stretch.max_ms)
    stretch.sent, stretch.quiet_sent = shared(stretch.sent), shared(stretch.quiet_sent)
    stretch.unsplit_sent = shared(stretch.unsplit_sent)
    return stretch


def _without_overlap(stretches: Iterable[Stretch]) -> Iterator[Stretch]:
    end_s = float("-inf")
    for each in sorted(stretches, key=_by_start):
        if each.from_s >= end_s - _ROUNDING_S:
            yield each
        elif each.to_s > end_s + _ROUNDING_S:
            yield part_of(each, end_s, each.to_s)
        end_s = max(end_s, each.to_s)


def span_of(fault: Outage | BadSpell) -> Span:
    from_s = fault.started_at.timestamp()
    return from_s, from_s + fault.duration_s


def _is_stale(new: Outage | BadSpell, known: Outage | BadSpell) -> bool:
    """As in an export that was made while the fault lasted, and is read after the history."""
    return not new.ended and (known.ended or new.duration_s < known.duration_s)


def _are_two(one: Outage, other: Outage) -> bool:
    """Version 1 watched the line and the server apart, so their outages may have one start."""
    are_bare = all(each.ended and each.after_hop is None for each in (one, other))
    return are_bare and {one.cause, other.cause} == {"line", "server"}


class LineLog:
    """Its faults lack their `hops`, which take much room. `with_hops` gives back the latest."""

    def __init__(self) -> None:
        self._minutes: dict[float, Stretch] = {}
        self._sums: dict[float, Stretch] = {}
        self._outages: dict[float, Outage] = {}
        self._second_outages: dict[float, Outage] = {}
        self._spells: dict[float, BadSpell] = {}
        self._hops: dict[bool, dict[float, bytes]] = {True: {}, False: {}}  # True: of outages
        self.changes: dict[float, LineChange] = {}
        self.postponed: dict[float, str] = {}  # the cause

    def add(self, records: Iterable[Record | Stretch]) -> None:
        for each in records:
            match each:
                case Minute():
                    self.refine([each])
                    if len(self._minutes) > _MAX_MINUTES:
                        self._sum_minutes()
                case Stretch():
                    _keep_longer(self._sums, _with_shared_numbers(each))
                case Outage():
                    known = self._outages.get(at_s := each.started_at.timestamp())
                    if known and _are_two(each, known):
                        self._second_outages[at_s] = each
                    else:
                        self._keep_later(self._outages, each)
                case BadSpell():
                    self._keep_later(self._spells, each)
                case LineChange():
                    self.changes[each.started_at.timestamp()] = each
                case Postponed():
                    self.postponed[each.started_at.timestamp()] = each.cause

    def refine(self, minutes: Iterable[Minute]) -> None:
        """Single minutes, which take the place of a sum if they make up the whole of it."""
        for each in minutes:
            _keep_longer(self._minutes, stretch_of(each))

    def _sum_minutes(self) -> None:
        minutes, self._minutes = sorted(self._minutes.values(), key=_by_start), {}
        *hours, last = (list(e) for _, e in groupby(minutes, lambda e: e.from_s // _HOUR_S))
        for hour in hours:
            _keep_longer(self._sums, _with_shared_numbers(_sum_of(hour)))
        for each in last:  # more of this hour may follow
            _keep_longer(self._minutes, each)

    def _keep_later(self, faults: dict[float, Fault], fault: Fault) -> None:
        at_s, hops = fault.started_at.timestamp(), self._hops[isinstance(fault, Outage)]
        if at_s in faults and _is_stale(fault, faults[at_s]):
            return
        faults[at_s] = replace(fault, hops=()) if fault.hops else fault
        hops.pop(at_s, None)
        if fault.hops:
            rows = [(e.hop, e.address, e.sent, e.answered, e.median_ms) for e in fault.hops]
            hops[at_s] = bytes(memoryview(msgpack.encode(rows)))  # without the encoder's spare room
            if len(hops) > _MAX_WITH_HOPS:
                del hops[next(iter(hops))]

    def with_hops(self, fault: Fault) -> Fault:
        packed = self._hops[isinstance(fault, Outage)].get(fault.started_at.timestamp())
        if packed is None:
            return fault
        return replace(fault, hops=tuple(HopCount(*row) for row in _HOPS.decode(packed)))

    def outages(self) -> list[Outage]:
        every = *self._outages.values(), *self._second_outages.values()
        return sorted(every, key=attrgetter("started_at", "cause"))

    def spells(self) -> list[BadSpell]:
        return [self._spells[at_s] for at_s in sorted(self._spells)]

    def stretches(self) -> list[Stretch]:
        """In order, with each second once. Where files overlap, the fuller account stands."""
        minutes, chosen, done = sorted(self._minutes.values(), key=_by_start), [], 0
        for whole in _without_overlap(self._sums.values()):
            first = bisect_left(minutes, whole.from_s - 0.002, done, key=_by_start)
            end = bisect_left(minutes, whole.to_s - _ROUNDING_S, first, key=_by_start)
            parts = minutes[first:end]
            is_whole = parts and sum(e.observed_s for e in parts) >= whole.observed_s - _ROUNDING_S
            chosen += minutes[done:first] + (parts if is_whole else [whole])
            done = end
        return list(_without_overlap(chosen + minutes[done:]))


def _keep_longer(stretches: dict[float, Stretch], new: Stretch) -> None:
    key_s = round(new.from_s, 3)
    if (known := stretches.get(key_s)) is None or new.to_s >= known.to_s - 0.002:
        stretches[new.from_s if key_s == new.from_s else key_s] = new  # one float serves twice
