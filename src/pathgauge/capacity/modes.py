"""Capacity modes (RFC 9097 §6.6): stretches in which a full path carried clearly different rates."""

from collections.abc import Sequence
from itertools import pairwise
from math import inf

from pathgauge.capacity.results import Mode, SubInterval
from pathgauge.capacity.sub_intervals import end_s
from pathgauge.capacity.timeline import Block, Tick, between, full_share, typical_mbps

BURST_FACTOR = 1.015  # a sub-interval this far above what follows was not sustained
_STEP_FACTOR = 1.15
_EDGE_FACTOR = 1.1
_STEADY_FACTOR = 1.02
_RECENT_BLOCKS = 8
_MARGIN_S = 0.1  # how far the time line and the sub-intervals may be out of step


def _differ(one_mbps: float, other_mbps: float, factor: float) -> bool:
    return max(one_mbps, other_mbps) > factor * min(one_mbps, other_mbps)


def _joined(runs: list[list[Block]]) -> list[list[Block]]:
    joined: list[list[Block]] = []
    for run in runs:
        recent = joined[-1][-_RECENT_BLOCKS:] if joined else []
        if recent and not _differ(typical_mbps(recent), typical_mbps(run), _STEP_FACTOR):
            joined[-1] += run
        else:
            joined.append(run)
    return joined


def _trimmed(run: list[Block]) -> list[Block]:
    """Without the blocks at its ends that straddle a change."""
    usual_mbps = typical_mbps(run)
    steady = [
        at for at, each in enumerate(run) if not _differ(each.mbps, usual_mbps, _STEADY_FACTOR)
    ]
    return run[min(steady[0], 1) : max(steady[-1] + 1, len(run) - 1)] if steady else run


def group_by_rate(blocks: Sequence[Block], sub_interval_s: float) -> list[list[Block]]:
    """One list of blocks for each mode. A change that lasts under a sub-interval is none."""
    runs = _joined([[block] for block in blocks])
    lasting = [run for run in runs if sum(each.full_s for each in run) >= max(sub_interval_s, 1)]
    groups = [_trimmed(run) for run in _joined(lasting)]
    # A capacity that drifts has no modes: between two there is a step.
    steps = [_differ(one[-1].mbps, other[0].mbps, _EDGE_FACTOR) for one, other in pairwise(groups)]
    steady = all(not _differ(run[0].mbps, run[-1].mbps, _STEP_FACTOR) for run in groups)
    return groups if steps and all(steps) and steady else [list(blocks)][: len(blocks)]


def find_modes(
    groups: list[list[Block]], whole: Sequence[SubInterval], ticks: Sequence[Tick]
) -> list[Mode]:
    changes_s = [(before[-1].to_s + after[0].from_s) / 2 for before, after in pairwise(groups)]
    edges_s = [0.0, *changes_s, end_s(whole[-1])] if whole else []
    rates = [typical_mbps(group) for group in groups]
    modes = []
    for at, group in enumerate(groups):
        # Only a faster neighbour can raise a maximum, so only that needs a margin.
        from_s = group[0].from_s + _MARGIN_S * (rates[at - 1] > rates[at]) if at else 0
        is_last = at == len(groups) - 1
        to_s = inf if is_last else group[-1].to_s - _MARGIN_S * (rates[at + 1] > rates[at])
        inside = [each for each in whole if from_s <= each.from_s and end_s(each) <= to_s]
        for best in sorted(inside, key=lambda each: -each.mbps):
            share = full_share(between(ticks, best.from_s, end_s(best)))
            if best.mbps <= BURST_FACTOR * rates[at] or share >= 0.95:
                span = {"from_s": round(edges_s[at], 1), "to_s": round(edges_s[at + 1], 1)}
                modes.append(Mode(**span, capacity_mbps=best.mbps, at_maximum=best))
                break
    return modes
