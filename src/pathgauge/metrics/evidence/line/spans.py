"""Parts of time, in Unix seconds."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from math import inf
from typing import NamedTuple

Span = tuple[float, float]  # from, and up to


def moment(unix_s: float) -> datetime:
    return datetime.fromtimestamp(round(unix_s, 3), UTC)


class Spans:
    """The union of some spans."""

    def __init__(self, spans: Iterable[Span] = ()) -> None:
        self._from_s: list[float] = []
        self._to_s: list[float] = []
        for from_s, to_s in sorted(spans):
            if self._to_s and from_s <= self._to_s[-1]:
                self._to_s[-1] = max(self._to_s[-1], to_s)
            elif from_s < to_s:
                self._from_s.append(from_s)
                self._to_s.append(to_s)

    def __iter__(self) -> Iterator[Span]:
        return zip(self._from_s, self._to_s, strict=True)

    def __contains__(self, at_s: float) -> bool:
        return self.touches(at_s, at_s)

    def touches(self, from_s: float, to_s: float) -> bool:
        at = bisect_right(self._to_s, from_s)
        return at < len(self._from_s) and self._from_s[at] <= to_s

    def outside(self, from_s: float, to_s: float) -> Iterator[Span]:
        """The parts of a span that these leave free."""
        at = bisect_right(self._to_s, from_s)
        while at < len(self._from_s) and self._from_s[at] < to_s:
            if from_s < self._from_s[at]:
                yield from_s, self._from_s[at]
            from_s, at = self._to_s[at], at + 1
        if from_s < to_s:
            yield from_s, to_s

    def outside_s(self, from_s: float, to_s: float) -> float:
        return sum(end_s - start_s for start_s, end_s in self.outside(from_s, to_s))

    def inside_s(self, from_s: float, to_s: float) -> float:
        return to_s - from_s - self.outside_s(from_s, to_s)


class Period(NamedTuple):
    """The time that a report is about."""

    since_s: float = -inf
    until_s: float = inf
    excluded: tuple[Span, ...] = ()

    def hidden(self) -> Spans:
        return Spans([(-inf, self.since_s), (self.until_s, inf), *self.excluded])


ALL_TIME = Period()
