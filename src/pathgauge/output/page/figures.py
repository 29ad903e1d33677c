"""Figures that may be only lower bounds, and how the page words them."""

from array import array
from collections.abc import Callable, Iterable, Iterator
from datetime import datetime
from math import inf

from msgspec import Struct

from pathgauge.base.statistics import percentile
from pathgauge.output import words

_BOUND_TOLERANCE = 1.01  # a quantile that could be only 1 % higher is not shown as "at least"


class Figure(Struct, frozen=True, gc=False):
    value: float
    at_least: bool = False

    def text(self, show: Callable[[float], str]) -> str:
        return f"at least {show(self.value)}" if self.at_least else show(self.value)


class Figures:
    """Many, in little memory."""

    def __init__(self, figures: Iterable[Figure] = ()) -> None:
        self.values, self.are_bounds = array("d"), bytearray()
        for each in figures:
            self.append(each.value, each.at_least)

    def __len__(self) -> int:
        return len(self.values)

    def __iter__(self) -> Iterator[Figure]:
        return map(Figure, self.values, map(bool, self.are_bounds))

    def append(self, value: float, at_least: bool) -> None:
        self.values.append(value)
        self.are_bounds.append(at_least)

    def quantile(self, share: float) -> Figure:
        """It is a lower bound if the true values behind the lower bounds could raise it."""
        most = least = percentile(sorted(self.values), 100 * share)
        if any(self.are_bounds):
            pairs = zip(self.values, self.are_bounds, strict=True)
            most = percentile(sorted(inf if is_bound else e for e, is_bound in pairs), 100 * share)
        return Figure(least, most > max(least, least * _BOUND_TOLERANCE))


def delay(value_ms: float) -> str:
    digits = 0 if abs(value_ms) >= 100 else 1 if abs(value_ms) >= 10 else 2 + (abs(value_ms) < 1)
    return f"{value_ms:.{digits}f} ms"


def loss(percent: float) -> str:
    return words.percent(percent / 100)


def counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def moment(when: datetime) -> str:
    """This and the next two show a time in the zone that it has."""
    return f"{when.day} {when:%b %Y, %H:%M:%S %Z}"


def period(first: datetime, last: datetime) -> str:
    if first.date() != last.date():
        return f"{first.day} {first:%b %Y} to {last.day} {last:%b %Y}"
    from_text = f"{first.day} {first:%b %Y, %H:%M:%S}"
    return moment(first) if first == last else f"{from_text} to {last:%H:%M:%S %Z}"


def short_moment(when: datetime) -> str:
    return f"{when.day} {when:%b, %H:%M}"
