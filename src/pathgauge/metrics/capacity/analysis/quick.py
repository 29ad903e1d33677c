"""A quick test: reach the path's rate fast, and stop once it is steady or clearly varies."""

from collections.abc import Sequence
from math import inf
from statistics import fmean

from msgspec.structs import replace

from pathgauge.base.units import NS_PER_MS
from pathgauge.metrics.capacity.analysis.modes import FULL_THROUGHOUT, flat_levels
from pathgauge.metrics.capacity.analysis.sub_intervals import (
    end_s,
    is_whole,
    merged,
    sum_sub_intervals,
)
from pathgauge.metrics.capacity.analysis.timeline import (
    Timeline,
    between,
    build_timeline,
    full_blocks,
    full_share,
)
from pathgauge.metrics.capacity.analysis.variation import LEAST_BLOCKS, find_variation
from pathgauge.metrics.capacity.record import FlowRecord
from pathgauge.metrics.capacity.results import SubInterval
from pathgauge.metrics.capacity.search import Signal
from pathgauge.metrics.capacity.settings import Settings

MAX_DURATION_S = 30  # ends a quick test whose rate neither settles nor clearly varies
_DEFAULTS = Settings()
# These also suit algorithm C, which runs where a server has no tracking search. C drops by three
# fast steps, and 30 rows would empty a slow path.
_QUICK = {"sub_interval_ms": 100, "fast_step_rows": 1}
# With faster feedback, C doubles its rate three times before the queue shows. Each value divides
# 100 ms (nearly) evenly, since udpst ends a sub-interval only when it sends a report.
_FEEDBACK_MS = 33, 50, 100
_LEAST_DATAGRAMS = 100  # for a rate that is good to 1 %
# The length of a plateau, the number of its parts, and how closely they agree. The short one must
# be as flat as only a wire or a shaper is. A link that delivers in bursts needs the longer one.
_PLATEAUS = (0.5, 5, 0.01), (1.5, 3, 0.02)
_MAX_PLATEAU_SPREAD = 0.02  # the accuracy that a quick test promises, however few datagrams it has
_SECOND_S = 0.98  # ten sub-intervals, whose edges may have moved
_VARYING_STOP_S = 2.95  # a link that varies gets 3 s: enough for a best and a typical second
_LEAST_AFTER_RAMP_S = 1.5  # on a long path, whose ramp takes most of those 3 s
_ROUND_TRIPS_TO_RISE = 2  # one for a clean report to raise the rate, and one for the rise to show


def quick_settings(settings: Settings, least_sub_interval_ms: int = 1) -> Settings:
    """Keeps the values that the user set. Algorithm B is too slow, so C replaces it."""
    changes = {
        name: value
        for name, value in _QUICK.items()
        if getattr(settings, name) == getattr(_DEFAULTS, name)
    }
    algorithm = "c" if settings.algorithm == "b" else settings.algorithm
    settings = replace(settings, algorithm=algorithm, **changes)
    return replace(settings, sub_interval_ms=max(settings.sub_interval_ms, least_sub_interval_ms))


def for_round_trip(settings: Settings, round_trip_ns: int) -> Settings:
    """C doubles its rate on every second report: let it do so once in a round trip at most."""
    if not settings.quick or settings.feedback_interval_ms != _DEFAULTS.feedback_interval_ms:
        return settings
    feedback_ms = min(_FEEDBACK_MS, key=lambda each: abs(each - round_trip_ns / NS_PER_MS / 2))
    return replace(settings, feedback_interval_ms=feedback_ms)


def _window(whole: Sequence[SubInterval], least_s: float) -> Sequence[SubInterval] | None:
    """The fewest sub-intervals at the end, without a gap, that are long enough for a figure."""
    for count in range(1, len(whole) + 1):
        window = whole[-count:]
        if window[-1].number - window[0].number != count - 1:
            break
        # Half a sub-interval is added, since the edges of the sub-intervals move a little.
        is_long = end_s(window[-1]) - window[0].from_s + window[-1].duration_s / 2 >= least_s
        if is_long and sum(each.datagrams for each in window) >= _LEAST_DATAGRAMS:
            return window
    return None


def _agree(window: Sequence[SubInterval], parts: int, spread: float) -> bool:
    parts = min(parts, len(window))
    cuts = [len(window) * at // parts for at in range(parts + 1)]
    rates = [merged(window[cuts[at] : cuts[at + 1]]).mbps for at in range(parts)]
    one_datagram = parts / sum(each.datagrams for each in window)
    return max(rates) - min(rates) <= min(spread + one_datagram, _MAX_PLATEAU_SPREAD) * fmean(rates)


def _cannot_rise(window: Sequence[SubInterval], timeline: Timeline, idle_rtt_ms: float) -> bool:
    inside = between(timeline, window[0].from_s, end_s(window[-1]))
    if full_share(inside) >= FULL_THROUGHOUT:
        return True
    # The rate has also reached its limit if clean reports had time to raise it, and did not.
    needed_s = _ROUND_TRIPS_TO_RISE * idle_rtt_ms / 1000
    has_had_time = window[0].from_s > 0 and end_s(window[-1]) - window[0].from_s > needed_s
    return has_had_time and bool(inside) and all(each.signal is Signal.CLEAN for each in inside)


def _varies(timeline: Timeline) -> bool:
    blocks = full_blocks(timeline)
    return len(blocks) >= LEAST_BLOCKS and not flat_levels(blocks, 0)


def _plateau_at_end(
    whole: Sequence[SubInterval], timeline: Timeline, idle_rtt_ms: float
) -> SubInterval | None:
    for least_s, parts, spread in _PLATEAUS:
        window = _window(whole, least_s)
        if window and _agree(window, parts, spread) and _cannot_rise(window, timeline, idle_rtt_ms):
            # A link that varies can be steady for a moment by chance.
            return None if _varies(between(timeline, 0, end_s(whole[-1]))) else merged(window)
    return None


def find_plateau(
    whole: Sequence[SubInterval], timeline: Timeline, idle_rtt_ms: float
) -> SubInterval | None:
    plateaus = (
        _plateau_at_end(whole[:end], timeline, idle_rtt_ms) for end in range(len(whole), 0, -1)
    )
    return next(filter(None, plateaus), None)


def best_second(whole: Sequence[SubInterval]) -> SubInterval | None:
    """The figure of a quick test that never settled: what a plain test would have reported."""
    windows = filter(None, (_window(whole[: end + 1], _SECOND_S) for end in range(len(whole))))
    seconds = [merged(window) for window in windows] or ([merged(whole)] if whole else [])
    return max(seconds, key=lambda each: each.mbps, default=None)


def can_stop(records: Sequence[FlowRecord], finished: int) -> bool:
    """`finished` is the number of sub-intervals that every connection has reported."""
    settings = records[0].settings
    summed = [each for each in sum_sub_intervals(records) if each.number <= finished]
    if not (whole := [each for each in summed if is_whole(each, settings.sub_interval_ms)]):
        return False
    timeline = build_timeline(records, whole)
    idle_rtt_ms = max(record.control_round_trip_ns or 0 for record in records) / NS_PER_MS
    if _plateau_at_end(whole, timeline, idle_rtt_ms):
        return True
    full_from_s = next((each.from_s for each in timeline if each.full), inf)
    stop_s = max(_VARYING_STOP_S, full_from_s + _LEAST_AFTER_RAMP_S)
    if end_s(summed[-1]) < stop_s or not (peak := best_second(whole)):
        return False
    return find_variation(summed, timeline, peak, settings).is_varying
