"""A run's mean rate after the ramp and after a shaper's burst, which is what regulators compare.

It uses only what a stored result holds, so that old histories are judged by the same rule.
"""

from collections.abc import Sequence
from statistics import median

from pathgauge.base.caveats import has_warning
from pathgauge.metrics.capacity.analysis.modes import FLAT_RATIO, LONGEST_BURST_SHARE
from pathgauge.metrics.capacity.analysis.sub_intervals import (
    WHOLE_SHARE,
    end_s,
    merged_mbps,
    without_restart,
)
from pathgauge.metrics.capacity.analysis.timeline import LEAST_QUEUE_MS, drift_ms, noise_ratio
from pathgauge.metrics.capacity.results import CapacityResult, SubInterval, is_lower_bound

_SAME_RATIO = 0.003  # rates this close are the same, as far as a contract is concerned
_RISE_WINDOW_S = 1.0  # holds a step of any search, even on a long path
_LATEST_FALL_SHARE = 0.6  # of the test; after a later fall, too little is left to show what lasts
_FLAT_SHARE = 0.7  # of the sub-intervals after a burst; the rest may be dips
_FAR_BELOW = 0.85  # of the path's rate; B and C can circle steadily above this
_LEAST_KEPT_SHARE = 0.25  # of the sub-intervals; fewer are the best seconds, and no mean
_LEAST_FLAT_COUNT = 3  # two sub-intervals can agree by chance


def steady_mean_mbps(result: CapacityResult) -> float | None:
    """The mean IP-layer rate after the ramp and any burst, or None if the run has no figure.

    If `is_mean_lower_bound(result)`, the line may have carried more. Such a figure can show that
    a rate was reached, but never that it was missed.
    """
    if result.capacity_mbps is None or result.method == "plateau":
        return result.capacity_mbps
    whole = _whole(result)
    steady = _after_ramp(whole[result.granted.held_sub_intervals :], result)
    steady = without_restart(steady, result.restarted_at_s)
    if len(kept := _without_backing_off(steady, result)) >= _LEAST_KEPT_SHARE * len(steady):
        steady = kept
    if steady := _after_burst(steady, whole):
        return merged_mbps(steady)
    return result.sustained_mbps or (whole[-1].mbps if whole else None)


def is_mean_lower_bound(result: CapacityResult) -> bool:
    """Whether something other than the path may have held `steady_mean_mbps` down.

    B and C leave a varying link idle at times, and nothing shows what it could have carried then.
    A fall in the middle of a test is taken for the end of a burst, but may have been a passing dip.
    """
    if has_warning(result.warnings, "modes") and len(result.modes) == 2:
        first, last = result.modes
        fell = first.capacity_mbps > last.capacity_mbps
        if fell and LONGEST_BURST_SHARE < first.to_s / last.to_s <= _LATEST_FALL_SHARE:
            return True
    is_tracking = result.granted.algorithm == "tracking"
    if not is_tracking and result.method != "plateau":
        steady = _after_ramp(_whole(result)[result.granted.held_sub_intervals :], result)
        if len(_without_backing_off(steady, result)) < _LEAST_KEPT_SHARE * len(steady):
            return True
    return is_lower_bound(result) or (not is_tracking and has_warning(result.warnings, "varying"))


def _whole(result: CapacityResult) -> list[SubInterval]:
    """Empty sub-intervals stay in: a stall is part of the mean."""
    least_s = WHOLE_SHARE * result.granted.sub_interval_ms / 1000
    return [each for each in result.sub_intervals if each.duration_s >= least_s]


def _keeps_to_levels(result: CapacityResult) -> bool:
    return result.sustained_mbps is not None and not has_warning(result.warnings, "varying")


def _had_standing_queue(each: SubInterval) -> bool:
    return (each.delay_variation_min_ms or 0) >= LEAST_QUEUE_MS + drift_ms(end_s(each))


def _after_ramp(whole: Sequence[SubInterval], result: CapacityResult) -> Sequence[SubInterval]:
    """The ramp is over once the rate stops rising, or a queue has built up."""
    for at in range(1, len(whole)):
        before, each = whole[at - 1], whole[at]
        if (before.delay_variation_max_ms or 0) >= result.granted.low_delay_ms and (
            _had_standing_queue(each) or not _keeps_to_levels(result)
        ):
            return whole[at:]
        ahead = [part for part in whole[at + 1 :] if part.from_s < end_s(each) + _RISE_WINDOW_S]
        next_mbps = merged_mbps(ahead) if ahead else result.sustained_mbps or each.mbps
        if next_mbps <= (1 + _SAME_RATIO) * each.mbps:
            return whole[at:]
    return []


def _was_held_by_search(each: SubInterval, result: CapacityResult) -> bool:
    """B and C back off so far that a steady line falls idle, which shows as an empty queue."""
    if _had_standing_queue(each) or not each.datagrams:
        return False
    level_mbps = result.sustained_mbps or 0
    if len(result.modes) > 1:
        begun = [mode for mode in result.modes if mode.from_s < end_s(each)] or result.modes
        level_mbps = begun[-1].capacity_mbps
    return each.mbps < (1 - _SAME_RATIO - noise_ratio(each.datagrams, 0)) * level_mbps


def _without_backing_off(
    steady: Sequence[SubInterval], result: CapacityResult
) -> Sequence[SubInterval]:
    if result.granted.algorithm == "tracking" or not _keeps_to_levels(result):
        return steady
    held = [each for each in steady if _was_held_by_search(each, result)]
    usual_mbps = median(each.mbps for each in held) if held else 0
    flat = sum(
        abs(each.mbps - usual_mbps) <= FLAT_RATIO * usual_mbps for each in held if not each.lost
    )
    # Without loss, no search rests on one rate far below the path's. Only the path does that.
    is_far_below = usual_mbps < _FAR_BELOW * (result.sustained_mbps or 0)
    if is_far_below and flat >= max(_LEAST_FLAT_COUNT, _FLAT_SHARE * len(held)):
        return steady
    numbers = {each.number for each in held}
    return [each for each in steady if each.number not in numbers]


def _after_burst(
    steady: Sequence[SubInterval], whole: Sequence[SubInterval]
) -> Sequence[SubInterval]:
    """A burst is a faster start, followed by a flat rate for the rest of the test."""
    if not steady:
        return steady
    latest_s = _LATEST_FALL_SHARE * end_s(whole[-1])
    if not (late := [each for each in steady if each.from_s >= latest_s]):
        return steady
    level_mbps = median(each.mbps for each in late)

    def margin_mbps(each: SubInterval, ratio: float) -> float:
        return (ratio + noise_ratio(each.datagrams, 0)) * level_mbps

    flat = sum(abs(each.mbps - level_mbps) <= margin_mbps(each, FLAT_RATIO) for each in late)
    if flat < _FLAT_SHARE * len(late):
        return steady
    first = next(
        at
        for at, each in enumerate(steady)
        if each is late[0] or each.mbps - level_mbps <= margin_mbps(each, _SAME_RATIO)
    )
    return steady[first:]
