"""The runs of a trend, in flat arrays, so that years of them fit in memory."""

from array import array
from collections.abc import Iterator
from heapq import merge
from itertools import pairwise
from operator import attrgetter
from typing import TypeVar

from msgspec import Struct

from pathgauge.base.caveats import Caveat
from pathgauge.base.errors import Failure
from pathgauge.output.page.figures import Figure
from pathgauge.output.page.parts import Key

_Said = TypeVar("_Said", Failure, Caveat)


class Traits(Struct, frozen=True, kw_only=True, gc=False, cache_hash=True):
    """All of a run but its numbers. Runs that are alike share one."""

    failure: str | None  # its code
    note: str | None
    warnings: tuple[str, ...]  # their codes
    keys: tuple[Key, ...]  # of the figures
    are_bounds: tuple[bool, ...]
    network: str | None  # of this end


class TrendRun(Struct, frozen=True, gc=False):
    """What a trend keeps of one result."""

    at_s: float
    traits: Traits
    values: "array[float]"

    def figures(self) -> dict[Key, Figure]:
        figures = map(Figure, self.values, self.traits.are_bounds)
        return dict(zip(self.traits.keys, figures, strict=True))


class Runs:
    """Messages hold figures, so few are alike. Only the latest of each code is kept."""

    def __init__(self) -> None:
        self.times_s = array("d")
        self.traits: list[Traits] = []
        self._values, self._starts = array("d"), array("Q")
        self.failures: dict[str, tuple[float, Failure]] = {}
        self.warnings: dict[str, tuple[float, Caveat]] = {}

    def __len__(self) -> int:
        return len(self.traits)

    def __getitem__(self, index: int) -> TrendRun:
        traits, start = self.traits[index], self._starts[index]
        return TrendRun(self.times_s[index], traits, self._values[start : start + len(traits.keys)])

    def __iter__(self) -> Iterator[TrendRun]:
        return map(self.__getitem__, range(len(self)))

    def append(self, run: TrendRun) -> None:
        self.times_s.append(run.at_s)
        self.traits.append(run.traits)
        self._starts.append(len(self._values))
        self._values += run.values

    def _oldest_first(self) -> Iterator[TrendRun]:
        return map(self.__getitem__, sorted(range(len(self)), key=self.times_s.__getitem__))


def keep_latest(latest: dict[str, tuple[float, _Said]], at_s: float, said: _Said) -> None:
    if said.code not in latest or at_s >= latest[said.code][0]:
        latest[said.code] = at_s, said


def joined(parts: list[Runs]) -> Runs:
    """Oldest first."""
    if len(parts) == 1 and all(a <= b for a, b in pairwise(parts[0].times_s)):
        return parts[0]
    whole = Runs()
    for run in merge(*(each._oldest_first() for each in parts), key=attrgetter("at_s")):
        whole.append(run)
    for each in parts:
        for at_s, failure in each.failures.values():
            keep_latest(whole.failures, at_s, failure)
        for at_s, warning in each.warnings.values():
            keep_latest(whole.warnings, at_s, warning)
    return whole
