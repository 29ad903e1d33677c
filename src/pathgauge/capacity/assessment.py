"""From a phase's sub-intervals and time line to its figures, and how far to trust them."""

from collections.abc import Iterator, Sequence
from math import inf
from statistics import median

from msgspec import Struct, field

from pathgauge.capacity import quick
from pathgauge.capacity.modes import BURST_FACTOR, find_modes, group_by_rate
from pathgauge.capacity.record import FlowRecord
from pathgauge.capacity.results import CapacityResult, Mode, SubInterval
from pathgauge.capacity.search import Signal
from pathgauge.capacity.settings import Settings
from pathgauge.capacity.sub_intervals import end_s
from pathgauge.capacity.timeline import Block, Tick, between, full_blocks, full_share
from pathgauge.capacity.verdict import NEAR, Evidence, Verdict, judge_limit, sustained_mbps
from pathgauge.report import Caveat
from pathgauge.units import NS_PER_MS

_NO_QUEUE = Caveat(
    "no_queue",
    "Loss without a queue set this figure: a policer, or else the server's own socket. "
    "The server's log tells which.",
)
_SENDER_HELD = Caveat(
    "sender_held",
    "The limit is at the sender's door: it held the sender back, as steadily as only an interface "
    "or a shaper does. The path beyond may carry more.",
)
_QUICK = Caveat(
    "quick",
    "A quick test's figure is the mean of a plateau, not a maximum, and its loss is its own "
    "overshoot. It cannot see modes that last longer than the test.",
)
_NOT_SETTLED = Caveat(
    "not_settled",
    "The rate did not stand still under congestion, so the quick test ran on. "
    "Its figure is the best second. It cannot see modes that last longer than the test.",
)


class Assessment(Struct, kw_only=True):
    peak: SubInterval | None = None
    qualified: SubInterval | None = None
    verdict: Verdict | None = None
    sustained_mbps: float | None = None
    modes: list[Mode] = field(default_factory=list)
    is_plateau: bool = False
    loaded_rtt_ms: float | None = None
    warnings: list[Caveat] = field(default_factory=list)


def idle_rtt_ms(records: Sequence[FlowRecord], whole: Sequence[SubInterval]) -> float | None:
    """The least seen: the handshake and the first reports come before the load can fill a queue."""
    samples = [each.rtt_min_ms for each in whole if each.rtt_min_ms is not None]
    samples += [
        record.control_round_trip_ns / NS_PER_MS
        for record in records
        if record.control_round_trip_ns is not None
    ]
    return round(min(samples), 0) if samples else None


def _meets_criteria(each: SubInterval, granted: Settings) -> bool:
    """RFC 9097 §6.3. A criterion without a sample is not met."""
    if (each.loss_ratio or 0) > granted.max_loss_ratio:
        return False
    rtt_ms = inf if each.rtt_max_ms is None else each.rtt_max_ms
    return rtt_ms <= (granted.max_delay_ms or inf)


def _qualified(
    seen: Evidence, whole: Sequence[SubInterval], sustained: float | None
) -> SubInterval | None:
    bad_s = [tick.to_s for tick in seen.ticks if tick.signal is Signal.CONGESTED]

    def is_past_the_ramp(each: SubInterval) -> bool:
        if each.mbps >= NEAR * min(seen.peak.mbps, sustained or inf):
            return True
        if sustained:
            return full_share(between(seen.ticks, each.from_s, end_s(each))) >= 0.9
        return len(bad_s) >= seen.granted.bad_reports and each.from_s >= bad_s[0]

    passing = [each for each in whole if _meets_criteria(each, seen.granted)]
    return next(filter(is_past_the_ramp, sorted(passing, key=lambda each: -each.mbps)), None)


def _warnings(seen: Evidence, found: Assessment) -> Iterator[Caveat]:
    peak, sustained = seen.peak, found.sustained_mbps
    if len(found.modes) > 1:
        rates = ", then ".join(f"{mode.capacity_mbps:.2f}" for mode in found.modes)
        yield Caveat("modes", f"The capacity changed during the test: {rates} Mbit/s.")
    if sustained and peak.mbps > BURST_FACTOR * sustained:
        message = f"The maximum did not last: the full path sustained {sustained:.2f} Mbit/s."
        yield Caveat("burst", message + " Quote that figure.")
    elif sustained and peak.mbps < NEAR * sustained:
        message = "The path was never full for a whole sub-interval. While it was, it carried "
        yield Caveat("underfilled", f"{message}{sustained:.2f} Mbit/s.")
    is_path = found.verdict is not None and found.verdict.limited_by == "path"
    if is_path and any(tick.clocked for tick in seen.ticks):
        yield _SENDER_HELD
    elif is_path and not seen.records[0].received and not any(tick.queued for tick in seen.ticks):
        yield _NO_QUEUE
    if seen.granted.quick:
        yield _QUICK if found.is_plateau else _NOT_SETTLED


def assess(
    records: Sequence[FlowRecord], granted: Settings, whole: list[SubInterval], ticks: list[Tick]
) -> Assessment:
    found = Assessment(peak=max(whole, key=lambda each: each.mbps, default=None))
    groups = group_by_rate(full_blocks(ticks), granted.sub_interval_ms / 1000)
    candidates = whole
    if granted.quick:
        plateau = quick.find_plateau(whole, ticks)
        found.peak, found.is_plateau = plateau or quick.best_second(whole), plateau is not None
        candidates = [found.peak] if found.peak else []
        if plateau and full_share(between(ticks, plateau.from_s, end_s(plateau))) > 0.5:
            groups = [[Block(plateau.from_s, end_s(plateau), plateau.duration_s, plateau.mbps)]]
    if (peak := found.peak) is None:
        return found
    if not ticks:  # a server keeps none, and so gives no verdict
        found.qualified = peak if _meets_criteria(peak, granted) else None
        return found
    seen = Evidence(
        records=records, granted=granted, ticks=ticks, groups=groups, peak=peak, last=whole[-1]
    )
    sustained = sustained_mbps(seen)
    found.verdict = judge_limit(seen, sustained)
    if found.verdict.limited_by in ("path", "ramp"):
        found.sustained_mbps = sustained and round(sustained, 4)
    if found.verdict.limited_by == "path" and (
        len(groups) < 2 or not any(each.ended_early for each in records)
    ):
        found.modes = find_modes(groups, candidates, ticks)
    found.qualified = _qualified(seen, candidates, sustained)
    at_peak = [tick.round_trip_ms for tick in between(ticks, peak.from_s, end_s(peak))]
    if samples := [sample for sample in at_peak if sample is not None]:
        found.loaded_rtt_ms = round(median(samples), 0)
    found.warnings = list(_warnings(seen, found))
    return found


def figure_to_quote_mbps(result: CapacityResult) -> float | None:
    is_burst = any(warning.code == "burst" for warning in result.warnings)
    return result.sustained_mbps if is_burst else result.capacity_mbps
