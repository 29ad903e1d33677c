"""Capacity modes (RFC 9097 §6.6): flat levels at which a full path carried different rates."""

from collections.abc import Sequence
from itertools import pairwise
from math import inf

from pathgauge.metrics.capacity.analysis.sub_intervals import end_s
from pathgauge.metrics.capacity.analysis.timeline import (
    Block,
    Timeline,
    during,
    full_share,
    median_mbps,
)
from pathgauge.metrics.capacity.results import Mode, SubInterval

Level = list[Block]

FLAT_RATIO = 0.015  # a shaper or a wire keeps its rate within this, and a radio link does not
_FLAT_SHARE = 0.8  # of the blocks: one short dip leaves a level flat
_STEP_FACTOR = 1.15  # a smaller change cannot be told from noise
_LEAST_LEVEL_S = 1.0  # a shorter level cannot hold a sub-interval of the default length
_MOST_LEVELS = 4  # a link that changes more often in one test simply varies
_RECENT_BLOCKS = 8  # a new block is compared with this many before it, which is about 2 s
_MARGIN_S = 0.1  # how far the time line and the sub-intervals may be out of step
FULL_THROUGHOUT = 0.95  # the share of a stretch that must be full; the rest is its edges
# A faster start that ends within this share of a test is a burst: the rate after it clearly lasts.
LONGEST_BURST_SHARE = 0.42


def _is_near(block: Block, mbps: float) -> bool:
    return abs(block.mbps - mbps) <= (FLAT_RATIO + block.noise_ratio) * mbps


def is_flat(blocks: Sequence[Block]) -> bool:
    usual_mbps = median_mbps(blocks)
    return sum(_is_near(block, usual_mbps) for block in blocks) >= _FLAT_SHARE * len(blocks)


def _joined(runs: list[Level]) -> list[Level]:
    joined: list[Level] = []
    for run in runs:
        rates = [median_mbps(joined[-1][-_RECENT_BLOCKS:]), median_mbps(run)] if joined else []
        if rates and max(rates) <= _STEP_FACTOR * min(rates):
            joined[-1] += run
        else:
            joined.append(run)
    return joined


def _trimmed(run: Level) -> Level:
    """Returns the run without the blocks at its ends that span a change of rate."""
    usual_mbps = median_mbps(run)
    near = [at for at, each in enumerate(run) if _is_near(each, usual_mbps)]
    return run[min(near[0], 1) : max(near[-1] + 1, len(run) - 1)] if near else run


def flat_levels(blocks: Sequence[Block], sub_interval_s: float) -> list[Level]:
    """One list of blocks for each flat level, or none at all if the rate does not keep to levels."""
    least_s = max(sub_interval_s, _LEAST_LEVEL_S)
    runs = _joined([[block] for block in blocks])
    lasting = _joined([run for run in runs if sum(each.full_s for each in run) >= least_s])
    levels = [_trimmed(run) for run in lasting]
    covers_most = sum(map(len, lasting)) >= _FLAT_SHARE * len(blocks)
    if 1 < len(levels) <= _MOST_LEVELS and covers_most and all(map(is_flat, levels)):
        return levels
    return [list(blocks)] if blocks and is_flat(blocks) else []


def find_modes(levels: list[Level], whole: Sequence[SubInterval], timeline: Timeline) -> list[Mode]:
    changes_s = [(before[-1].to_s + after[0].from_s) / 2 for before, after in pairwise(levels)]
    edges_s = [0.0, *changes_s, end_s(whole[-1])] if whole else []
    rates = [median_mbps(level) for level in levels]
    modes = []
    for at, level in enumerate(levels):
        # Only a faster neighbour can raise a maximum, so only that needs a margin.
        from_s = level[0].from_s + _MARGIN_S * (rates[at - 1] > rates[at]) if at else 0
        is_last = at == len(levels) - 1
        to_s = inf if is_last else level[-1].to_s - _MARGIN_S * (rates[at + 1] > rates[at])
        inside = [each for each in whole if from_s <= each.from_s and end_s(each) <= to_s]
        for best in sorted(inside, key=lambda each: -each.mbps):
            is_full = full_share(during(timeline, best)) >= FULL_THROUGHOUT
            if best.mbps <= (1 + FLAT_RATIO) * rates[at] or is_full:
                span = {"from_s": round(edges_s[at], 1), "to_s": round(edges_s[at + 1], 1)}
                modes.append(Mode(**span, capacity_mbps=best.mbps, at_maximum=best))
                break
    return modes
