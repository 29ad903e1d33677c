"""Finds the links that add delay, and tells them from routers that only answer slowly.

A packet that passes a hop has at least the delay up to that hop. So the path's delay up to a hop is
at most the least median of that hop and all later ones.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from pathgauge.base.statistics import percentile
from pathgauge.metrics.trace.samples import HopSamples

_LEAST_SAMPLES = 3  # for a median that one stall does not set
_LEAST_STEP_MS = 18.0  # so that 20 ms is found in spite of noise. It equals 1,800 km of fibre.
_USUAL_LINK_MS = 5.0  # allowed for each further link in a span
_NOISE_MS = 3.0  # between two hops that see the same delay, on a steady path
_SLOW_MS = 10.0  # above the later hops, from which a router is called slow
_LEAST_WITNESSES = 3  # routers that show it, if the target does not answer


class Step(NamedTuple):
    after_hop: int
    by_hop: int
    added_ms: float
    samples: int


class _Level(NamedTuple):
    hop: int
    low_ms: float  # the lower quartile
    median_ms: float
    high_ms: float  # the upper quartile
    path_ms: float  # the least median from here on

    @property
    def spread_ms(self) -> float:
        return self.high_ms - self.low_ms

    @property
    def is_slow(self) -> bool:
        return self.low_ms > self.path_ms + _NOISE_MS


def _levels(hops: Sequence[HopSamples]) -> list[_Level]:
    levels: list[_Level] = []
    for hop in reversed(hops):
        if len(delays_ms := sorted(hop.round_trips_ms)) >= _LEAST_SAMPLES:
            low_ms, median_ms, high_ms = (percentile(delays_ms, each) for each in (25, 50, 75))
            path_ms = min(median_ms, levels[0].path_ms) if levels else median_ms
            levels.insert(0, _Level(hop.hop, low_ms, median_ms, high_ms, path_ms))
    return levels


def slow_hops(hops: Sequence[HopSamples]) -> set[int]:
    return {each.hop for each in _levels(hops) if each.low_ms > each.path_ms + _SLOW_MS}


def _agrees(witness: _Level, following: _Level) -> bool:
    """Whether the next hop has the same delay. If not, the first may only be slow to answer."""
    is_level = following.path_ms - witness.path_ms < _NOISE_MS + following.spread_ms / 2
    return is_level and witness.spread_ms < _NOISE_MS + 2 * following.spread_ms


def find_delay(hops: Sequence[HopSamples], has_reached: bool) -> Iterator[Step]:
    """`hops` has no samples for a hop that is no witness."""
    levels = [_Level(0, 0, 0, 0, 0), *(each for each in _levels(hops) if not each.is_slow)]
    ends_at_target = has_reached and levels[-1].hop == len(hops)
    covered = 0
    for at, (before, after) in enumerate(pairwise(levels), 1):
        least_ms = _LEAST_STEP_MS + _USUAL_LINK_MS * (after.hop - before.hop - 1)
        if before.hop < covered or after.path_ms - before.path_ms < least_ms:
            continue
        later = levels[at:]
        # A hop whose own delay varies this much may have had a low median by chance.
        is_clear = after.path_ms > before.high_ms + _LEAST_STEP_MS / 2
        if not is_clear or not (ends_at_target or len(later) >= _LEAST_WITNESSES):
            continue
        witness = later[1] if len(later) > 1 and not _agrees(after, later[1]) else after
        covered, samples = witness.hop, sum(len(e.round_trips_ms) for e in hops[after.hop - 1 :])
        yield Step(before.hop, witness.hop, witness.path_ms - before.path_ms, samples)
