"""How the full path's rate went over time: flat, in levels, after a burst, or varying."""

from collections.abc import Sequence
from itertools import accumulate, groupby
from statistics import median, quantiles

from msgspec import Struct, field

from pathgauge.metrics.capacity.analysis.modes import (
    FLAT_RATIO,
    FULL_THROUGHOUT,
    LONGEST_BURST_SHARE,
    Level,
    flat_levels,
)
from pathgauge.metrics.capacity.analysis.sub_intervals import end_s, merged
from pathgauge.metrics.capacity.analysis.timeline import (
    Timeline,
    between,
    during,
    full_blocks,
    full_share,
    mean_mbps,
    median_mbps,
    noise_ratio,
)
from pathgauge.metrics.capacity.results import SubInterval
from pathgauge.metrics.capacity.settings import Settings

_SECOND_S = 0.95  # a second's sub-intervals fall short of 1 s when their edges move
_MOSTLY_FULL = 0.5  # a second counts as full if the path was full for at least half of it
_STEADY_SPREAD = 0.03  # seconds that agree this well need no warning, whatever goes on in them
_LEAST_SECONDS = 3  # fewer full seconds cannot show whether the rate varies
LEAST_BLOCKS = 4  # about one second; blocks are compared if a test has too few full seconds
_EARLY_FULL_S = 1.0  # a burst allowance is used up before the path has been full for this long

# A steady link may send in slots, as Wi-Fi and DOCSIS do. A slot that falls across an edge moves
# bytes from one stretch of the test to the next, but adds none.
_LONGEST_SLOT_S = 0.05  # a longer silence is a stall
_LEAST_REPORTS = 10  # for a ninth decile
_LEAST_STRETCH_S = 0.5  # in a shorter one, a slot could hide a real change of rate
_LEAST_STRETCH_SHARE = 0.7  # of the time in which the path was full; the rest are its fringes
_WANDER_S = FLAT_RATIO  # what a flat link gains or loses in a second


class Variation(Struct, kw_only=True):
    levels: list[Level] = field(default_factory=list)
    seconds: list[SubInterval] = field(default_factory=list)  # those that were full
    sustained_mbps: float | None = None
    is_burst: bool = False
    is_varying: bool = False


def _seconds_after_ramp(
    sub_intervals: Sequence[SubInterval], timeline: Timeline
) -> list[SubInterval]:
    full_from_s = next(each.from_s for each in timeline if each.full)
    seconds, parts = [], list[SubInterval]()
    for each in (each for each in sub_intervals if each.from_s >= full_from_s):
        parts.append(each)
        if sum(part.duration_s for part in parts) >= _SECOND_S:
            seconds.append(merged(parts))
            parts = []
    return seconds


def _agree(seconds: Sequence[SubInterval], spread: float) -> bool:
    low, high = (pick(seconds, key=lambda each: each.mbps) for pick in (min, max))
    noise = 2 * noise_ratio(high.datagrams, high.lost)
    return high.mbps - low.mbps <= (spread + noise) * high.mbps


def _level_of(peak: SubInterval, levels: list[Level]) -> Level:
    begun = [level for level in levels if level[0].from_s < end_s(peak)] or levels[:1]
    # If a sub-interval spans a change, its high rate comes from the faster level.
    touching = [level for level in begun if level[-1].to_s > peak.from_s] or begun[-1:]
    return max(touching, key=median_mbps)


def _longest_slot_s(timeline: Timeline, granted: Settings) -> float:
    """A report ends at its last arrival, so slots make reports longer and shorter in turn."""
    period_s = granted.feedback_interval_ms / 1000
    shifts_s = [abs(each.to_s - each.from_s - period_s) for each in timeline if each.full]
    if len(shifts_s) < _LEAST_REPORTS:
        return 0
    # Few shifts exceed half of the longest slot. The largest ones may be a host's pauses.
    return min(2 * quantiles(shifts_s, n=10)[-1], _LONGEST_SLOT_S)


def _keeps_one_rate(timeline: Timeline, slot_s: float) -> bool:
    """Whether the full path never got more than a slot ahead of one constant rate, or behind it."""
    runs = [list(run) for is_full, run in groupby(timeline, lambda e: bool(e.full)) if is_full]
    stretches = [run for run in runs if run[-1].to_s - run[0].from_s >= _LEAST_STRETCH_S]
    inside = [each for stretch in stretches for each in stretch]
    if len(inside) < _LEAST_STRETCH_SHARE * sum(map(len, runs)) or not (mbps := mean_mbps(inside)):
        return False
    for stretch in stretches:
        gains_s = ((each.mbps / mbps - 1) * (each.to_s - each.from_s) for each in stretch)
        leads_s = list(accumulate(gains_s, initial=0.0))
        if max(leads_s) - min(leads_s) > slot_s + _WANDER_S:
            return False
    return True


def _levels(
    timeline: Timeline, seconds: list[SubInterval], peak: SubInterval, granted: Settings
) -> list[Level]:
    blocks = full_blocks(timeline)
    if levels := flat_levels(blocks, granted.sub_interval_ms / 1000):
        return levels
    if _keeps_one_rate(timeline, _longest_slot_s(timeline, granted)):
        return [blocks]
    # A link that sends in long slots is steady only from second to second.
    others = [each for each in seconds if each.number != peak.number]
    return [blocks] if len(others) >= _LEAST_SECONDS and _agree(others, FLAT_RATIO) else []


def _is_excess(peak: SubInterval, sustained_mbps: float, slot_s: float) -> bool:
    """In a short sub-interval, one slot raises the figure too far to go without a warning."""
    slot_ratio = min(slot_s / peak.duration_s, _LONGEST_SLOT_S)
    margin = max(FLAT_RATIO, slot_ratio) + noise_ratio(peak.datagrams, 0)
    return peak.mbps > sustained_mbps * (1 + margin)


def _are_steady(
    seconds: Sequence[SubInterval], peak: SubInterval, spread: float = _STEADY_SPREAD
) -> bool:
    """Reports can be too coarse to give a flat rate. Whole seconds then have the last word."""
    return len(seconds) >= _LEAST_SECONDS and _agree([*seconds, peak], spread)


def _is_long_burst(levels: list[Level], sub_intervals: Sequence[SubInterval]) -> bool:
    """A shaper with a peak rate keeps the path full during its burst, which so forms a level."""
    if len(levels) != 2 or median_mbps(levels[0]) < median_mbps(levels[1]):
        return False
    if len({each.connections for each in sub_intervals[:-1]}) > 1:  # a failure lowered the sum
        return False
    change_s = (levels[0][-1].to_s + levels[1][0].from_s) / 2
    return change_s <= LONGEST_BURST_SHARE * end_s(sub_intervals[-1])


def find_variation(
    sub_intervals: Sequence[SubInterval], timeline: Timeline, peak: SubInterval, granted: Settings
) -> Variation:
    if not (blocks := full_blocks(timeline)):
        return Variation()
    after_ramp = _seconds_after_ramp(sub_intervals, timeline)
    shares = [(each, full_share(during(timeline, each))) for each in after_ramp]
    # A second that carried the full path's rate was full, even if it showed no queue at times.
    least_mbps = (1 - FLAT_RATIO) * median_mbps(blocks)
    seconds = [each for each, share in shares if share >= FULL_THROUGHOUT or each.mbps > least_mbps]
    if not (levels := _levels(timeline, seconds, peak, granted)):
        is_varying = False
        has_enough = len(seconds) >= _LEAST_SECONDS or len(blocks) >= LEAST_BLOCKS
        if has_enough and not _are_steady(seconds, peak):
            # Such a link idles for a moment whenever it speeds up. The tracking search refills it
            # at once, but B and C can leave it idle for seconds.
            least_share = 0 if granted.algorithm == "tracking" else _MOSTLY_FULL
            seconds = [each for each, share in shares if share >= least_share]
            is_varying = not _are_steady(seconds, peak)
        return Variation(
            levels=[] if is_varying else [blocks],
            seconds=seconds,
            sustained_mbps=median_mbps(blocks),
            is_varying=is_varying,
        )
    if _is_long_burst(levels, sub_intervals):
        lasting_mbps = median_mbps(levels[-1])
        return Variation(levels=levels, seconds=seconds, sustained_mbps=lasting_mbps, is_burst=True)
    level = _level_of(peak, levels)
    sustained_mbps = median_mbps(level)
    is_excess = _is_excess(peak, sustained_mbps, _longest_slot_s(timeline, granted))
    if is_excess and _are_steady(seconds, peak, FLAT_RATIO):
        is_excess, sustained_mbps = False, median(each.mbps for each in seconds)
    is_early = sum(each.full_s for each in blocks if each.to_s <= peak.from_s) < _EARLY_FULL_S
    # B and C can leave the path idle for long, and a shaper then saves up a new allowance.
    was_idle = full_share(between(timeline, peak.from_s - _SECOND_S, peak.from_s)) < _MOSTLY_FULL
    is_saved_up = is_early or (was_idle and granted.algorithm != "tracking")
    is_burst = is_excess and is_saved_up and level[-1].to_s > end_s(peak)
    is_varying = is_excess and not is_burst and not _are_steady(seconds, peak)
    return Variation(
        levels=levels,
        seconds=seconds,
        sustained_mbps=sustained_mbps,
        is_burst=is_burst,
        is_varying=is_varying,
    )


def typical_and_lowest_mbps(variation: Variation) -> tuple[float | None, float | None]:
    rates = [each.mbps for each in variation.seconds]
    return (round(median(rates), 4), min(rates)) if rates else (None, None)
