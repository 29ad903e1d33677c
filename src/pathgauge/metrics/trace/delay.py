"""Finds the links that add delay, and tells them from routers that only answer slowly.

A packet that passes a hop has at least the delay up to that hop. So the path's delay up to a hop is
at most the least median of that hop and all later ones.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from math import sqrt
from typing import NamedTuple

from pathgauge.base.statistics import percentile
from pathgauge.metrics.trace.samples import HopSamples

_LEAST_SAMPLES = 3  # for a median that one stall does not set
_LEAST_STEP_MS = 19.0  # so that 20 ms is found in spite of noise. It equals 1,900 km of fibre.
_MOST_USUAL_LINK_MS = 3.0  # allowed for each further link in a span, if the path has such links
_ANSWER_TIME_MS = 0.5  # by which two quick routers differ
_NOISE_MS = 3.0  # between two hops that see the same delay, on a steady path
_STANDARD_ERRORS = 5  # of one median; a step is the difference of two, and there are many
_SLOW_MS = 10.0  # above the later hops, from which a router is called slow
_LEAST_WITNESSES = 3  # routers that show it, if the target does not answer


class Step(NamedTuple):
    after_hop: int
    by_hop: int
    added_ms: float
    samples: int


class _Level(NamedTuple):
    hop: int
    samples: int
    least_ms: float
    low_ms: float  # the lower quartile
    median_ms: float
    high_ms: float  # the upper quartile
    path_ms: float  # the least median from here on

    @property
    def spread_ms(self) -> float:
        return self.high_ms - self.low_ms

    @property
    def error_ms(self) -> float:
        """About the standard error of the median."""
        return self.spread_ms / sqrt(self.samples)

    @property
    def is_slow(self) -> bool:
        return self.low_ms > self.path_ms + _NOISE_MS


def _levels(hops: Sequence[HopSamples]) -> list[_Level]:
    levels: list[_Level] = []
    for hop in reversed(hops):
        if len(delays_ms := sorted(hop.round_trips_ms)) >= _LEAST_SAMPLES:
            low_ms, median_ms, high_ms = (percentile(delays_ms, each) for each in (25, 50, 75))
            path_ms = min(median_ms, levels[0].path_ms) if levels else median_ms
            levels.insert(
                0,
                _Level(hop.hop, len(delays_ms), delays_ms[0], low_ms, median_ms, high_ms, path_ms),
            )
    return levels


def slow_hops(hops: Sequence[HopSamples]) -> set[int]:
    return {each.hop for each in _levels(hops) if each.low_ms > each.path_ms + _SLOW_MS}


def _is_late(level: _Level, following: _Level) -> bool:
    """A hop that is slower than the next has some delay of its own."""
    lead_ms = max(level.least_ms - following.least_ms, level.low_ms - following.median_ms)
    return lead_ms > _ANSWER_TIME_MS


def _agrees(level: _Level, following: _Level) -> bool:
    is_level = following.path_ms - level.path_ms < _NOISE_MS + following.error_ms
    return is_level and level.spread_ms < _NOISE_MS + 2 * following.spread_ms


def _witness(later: Sequence[_Level]) -> _Level:
    """The first hop that surely has the delay. One that differs from the next may only be slow."""
    if len(later) == 1 or (_agrees(*later[:2]) and not _is_late(*later[:2])):
        return later[0]
    steady = (a for a, b in pairwise(later[1:]) if b.path_ms - a.path_ms < _LEAST_STEP_MS)
    return next(steady, later[-1])


def find_delay(hops: Sequence[HopSamples], has_reached: bool) -> Iterator[Step]:
    """`hops` has no samples for a hop that is no witness."""
    levels = [_Level(0, 1, 0, 0, 0, 0, 0), *(each for each in _levels(hops) if not each.is_slow)]
    ends_at_target = has_reached and levels[-1].hop == len(hops)
    per_link_ms = [(b.path_ms - a.path_ms) / (b.hop - a.hop) for a, b in pairwise(levels)]
    covered, noise_ms = 0, 0.0
    for at, (before, after) in enumerate(pairwise(levels), 1):
        later, others_ms = levels[at:], per_link_ms[: at - 1] + per_link_ms[at:]
        usual_ms = min(_MOST_USUAL_LINK_MS, 2 * max(others_ms, default=_MOST_USUAL_LINK_MS))
        links = later[len(later) > 1 and _is_late(*later[:2])].hop - before.hop
        # Where the delay already varies, medians differ by chance.
        noise_ms = max(noise_ms, _STANDARD_ERRORS * before.error_ms)
        least_ms = _LEAST_STEP_MS + usual_ms * (links - 1) + max(0, noise_ms - _NOISE_MS)
        has_witnesses = ends_at_target or len(later) >= _LEAST_WITNESSES
        if before.hop >= covered and after.path_ms - before.path_ms >= least_ms and has_witnesses:
            witness = _witness(later)
            covered, samples = witness.hop, sum(each.samples for each in later)
            yield Step(before.hop, witness.hop, witness.path_ms - before.path_ms, samples)
