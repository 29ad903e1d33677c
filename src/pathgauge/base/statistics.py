"""The statistics that every kind of measurement shares."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil
from typing import TypeVar

_Number = TypeVar("_Number", bound=float)


def percentile(ascending: Sequence[_Number], percent: float) -> _Number:
    """The least sample with that share at or under it (RFC 2330 §11.3): never interpolated."""
    # Rounded first, so that a float's error cannot lift a whole rank to the next one.
    rank = ceil(round(percent * len(ascending) / 100, 6))
    return ascending[max(0, rank - 1)]


@dataclass(slots=True)  # `tcp` adds to one for each segment, and a Struct is slower to change
class Spread:
    """A summary of delay samples. If `count` is 0, the other fields have no meaning."""

    count: int = 0
    min_ns: int = 0
    max_ns: int = 0
    sum_ns: int = 0

    def add(self, value_ns: int) -> None:
        if not self.count or value_ns < self.min_ns:
            self.min_ns = value_ns
        if value_ns > self.max_ns:
            self.max_ns = value_ns
        self.count += 1
        self.sum_ns += value_ns
