"""A quick test: reach the path's rate fast, and stop once the delivered rate stands still."""

from collections.abc import Sequence
from statistics import fmean

from msgspec.structs import replace

from pathgauge.capacity.record import FlowRecord
from pathgauge.capacity.results import SubInterval
from pathgauge.capacity.settings import Settings
from pathgauge.capacity.sub_intervals import end_s, is_whole, merged, sum_sub_intervals
from pathgauge.capacity.timeline import Tick, between, build_timeline, full_share
from pathgauge.units import NS_PER_MS

MAX_DURATION_S = 30
_DEFAULTS = Settings()
# Algorithm C drops by three fast steps: 30 rows would empty a slow path.
_QUICK = {"algorithm": "c", "sub_interval_ms": 100, "fast_step_rows": 1}
# Any faster, and the rate doubles thrice before the queue shows. Each fits into 100 ms, since udpst
# ends a sub-interval only with a report.
_FEEDBACK_MS = 33, 50, 100
_LEAST_S = 0.5
_LEAST_DATAGRAMS = 100
_STILL = 0.02
_LONG_S = 1.5


def quick_settings(settings: Settings, least_sub_interval_ms: int = 1) -> Settings:
    """What the user has set stays."""
    changes = {
        name: value
        for name, value in _QUICK.items()
        if getattr(settings, name) == getattr(_DEFAULTS, name)
    }
    settings = replace(settings, **changes)
    return replace(settings, sub_interval_ms=max(settings.sub_interval_ms, least_sub_interval_ms))


def for_round_trip(settings: Settings, round_trip_ns: int) -> Settings:
    """The rate doubles on every second report: let it do so once in a round trip at most."""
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
        is_long = sum(each.duration_s for each in window) >= least_s
        if is_long and sum(each.datagrams for each in window) >= _LEAST_DATAGRAMS:
            return window
    return None


def _stands_still(window: Sequence[SubInterval], ticks: Sequence[Tick], parts: int) -> bool:
    ticks = between(ticks, window[0].from_s, end_s(window[-1]))
    # Nor will the rate rise further where the sender cannot follow the search.
    if full_share(ticks) < 0.95 and not (ticks and all(tick.held_back for tick in ticks)):
        return False
    parts = min(parts, len(window))
    cuts = [len(window) * at // parts for at in range(parts + 1)]
    rates = [merged(window[cuts[at] : cuts[at + 1]]).mbps for at in range(parts)]
    return max(rates) - min(rates) <= _STILL * fmean(rates)


def _plateau_at_end(whole: Sequence[SubInterval], ticks: Sequence[Tick]) -> SubInterval | None:
    # A link that delivers in bursts is steady only over longer stretches.
    for least_s, parts in ((_LEAST_S, 5), (_LONG_S, 3)):
        if (window := _window(whole, least_s)) and _stands_still(window, ticks, parts):
            return merged(window)
    return None


def find_plateau(whole: Sequence[SubInterval], ticks: Sequence[Tick]) -> SubInterval | None:
    ends = range(len(whole), 0, -1)
    return next(filter(None, (_plateau_at_end(whole[:end], ticks) for end in ends)), None)


def best_second(whole: Sequence[SubInterval]) -> SubInterval | None:
    """The figure of a quick test that never settled: what a plain test would have reported."""
    windows = filter(None, (_window(whole[: end + 1], 0.98) for end in range(len(whole))))
    seconds = [merged(window) for window in windows] or ([merged(whole)] if whole else [])
    return max(seconds, key=lambda each: each.mbps, default=None)


def has_settled(records: Sequence[FlowRecord], finished: int) -> bool:
    """`finished` is the number of sub-intervals that every connection has reported."""
    length_ms = records[0].settings.sub_interval_ms
    summed = [each for each in sum_sub_intervals(records) if each.number <= finished]
    whole = [each for each in summed if is_whole(each, length_ms)]
    return _plateau_at_end(whole, build_timeline(records, whole)) is not None
