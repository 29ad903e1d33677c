"""From a phase's sub-intervals and time line to its figures, and how far to trust them."""

from collections.abc import Iterator, Sequence
from math import inf
from statistics import median

from msgspec import Struct, field

from pathgauge.base.caveats import Caveat, has_warning
from pathgauge.base.units import NS_PER_MS
from pathgauge.metrics.capacity.analysis import fixed_rate, quick
from pathgauge.metrics.capacity.analysis.idling import find_idling
from pathgauge.metrics.capacity.analysis.modes import FLAT_RATIO, find_modes
from pathgauge.metrics.capacity.analysis.sharing import find_sharing
from pathgauge.metrics.capacity.analysis.sub_intervals import end_s, is_whole, without_restart
from pathgauge.metrics.capacity.analysis.timeline import (
    LEAST_QUEUE_MS,
    Block,
    Timeline,
    drift_ms,
    during,
    full_share,
)
from pathgauge.metrics.capacity.analysis.variation import (
    Variation,
    find_variation,
    typical_and_lowest_mbps,
)
from pathgauge.metrics.capacity.analysis.verdict import NEAR, Evidence, Verdict, judge_limit
from pathgauge.metrics.capacity.record import FlowRecord
from pathgauge.metrics.capacity.results import CapacityResult, Mode, SubInterval
from pathgauge.metrics.capacity.search import Signal
from pathgauge.metrics.capacity.settings import Settings

# A sub-interval under the path's rate is past the ramp if the path was full for nearly all of it.
_PAST_RAMP_SHARE = 0.9
_LEAST_FULL_INTERVALS = 3  # at a plateau's rate; a short pause of a host can cause fewer
_LEAST_WAIT_MS = 1  # the least delay that a report can state
_JITTER_FREE_DATAGRAMS = 50  # the least delay of this many shows a wait, and not jitter

_NO_QUEUE_DOWN = Caveat(
    "no_queue",
    "Downstream, loss without a queue set this figure: a policer, or a very short buffer.",
)
_NO_QUEUE_UP = Caveat(
    "no_queue",
    "Upstream, loss without a queue set this figure: a policer, a very short buffer, or the "
    "server's own socket. If it was the socket, the server's log shows local_drops.",
)
_SENDER_HELD = Caveat(
    "sender_held",
    "The limit is on the sender's own interface: it held the sender back at a constant rate, as "
    "only a link or a shaper does. The path beyond may carry more.",
)
_QUICK = Caveat(
    "quick",
    "A quick test's figure is the mean of a short steady stretch, not a maximum. "
    "It cannot see modes that last longer than the test.",
)
_NOT_SETTLED = Caveat(
    "not_settled",
    "The rate did not settle, so this quick test's figure is its best second. "
    "It cannot see modes that last longer than the test.",
)


class Assessment(Struct, kw_only=True):
    peak: SubInterval | None = None
    qualified: SubInterval | None = None
    verdict: Verdict | None = None
    sustained_mbps: float | None = None
    typical_mbps: float | None = None
    lowest_mbps: float | None = None
    modes: list[Mode] = field(default_factory=list)
    is_plateau: bool = False
    loaded_rtt_ms: float | None = None
    warnings: list[Caveat] = field(default_factory=list)


def idle_rtt_ms(records: Sequence[FlowRecord], whole: Sequence[SubInterval]) -> float | None:
    """The lowest RTT seen: the handshake and the first reports come before any queue builds up."""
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


def _qualified(seen: Evidence, whole: Sequence[SubInterval]) -> SubInterval | None:
    sustained_mbps = seen.variation.sustained_mbps
    bad_s = [each.to_s for each in seen.timeline if each.signal is Signal.CONGESTED]

    def is_past_the_ramp(each: SubInterval) -> bool:
        if each.mbps >= NEAR * min(seen.peak.mbps, sustained_mbps or inf):
            return True
        if sustained_mbps:
            return full_share(during(seen.timeline, each)) >= _PAST_RAMP_SHARE
        return len(bad_s) >= seen.granted.bad_reports and each.from_s >= bad_s[0]

    passing = [each for each in whole if _meets_criteria(each, seen.granted)]
    return next(filter(is_past_the_ramp, sorted(passing, key=lambda each: -each.mbps)), None)


def _varying(found: Assessment, granted: Settings) -> Caveat:
    message = "The link's rate varied during the test, and the capacity is only its best moment."
    if found.typical_mbps is not None:
        message += (
            f" A typical second carried {found.typical_mbps:.2f} Mbit/s, "
            f"and the lowest {found.lowest_mbps:.2f}."
        )
    if granted.algorithm != "tracking" and granted.rate_mbps is None:
        message += (
            f" The figures are probably low, because algorithm {granted.algorithm.upper()} changes "
            "its rate too slowly to follow such a link. The tracking search of a current "
            "pathgauge server does follow it."
        )
    return Caveat("varying", message)


def _variation_warnings(seen: Evidence, found: Assessment) -> Iterator[Caveat]:
    variation, sustained_mbps = seen.variation, found.sustained_mbps or 0
    if len(found.modes) > 1 and not variation.is_burst:
        rates = ", then ".join(f"{mode.capacity_mbps:.2f}" for mode in found.modes)
        yield Caveat("modes", f"The capacity changed during the test: {rates} Mbit/s.")
    if variation.is_varying:
        yield _varying(found, seen.granted)
    elif variation.is_burst:
        message = f"The full path sustained {sustained_mbps:.2f} Mbit/s, which is the figure to "
        message += f"quote. A burst at the start reached {seen.peak.mbps:.2f}, but did not last."
        yield Caveat("burst", message)
    elif seen.peak.mbps < NEAR * sustained_mbps:
        message = "The path was never full for a whole sub-interval. While it was, it carried "
        yield Caveat("underfilled", f"{message}{sustained_mbps:.2f} Mbit/s.")


def _has_queue(timeline: Timeline) -> bool:
    """On a slow link, a buffer of a packet or two counts as well: a socket would show no delay."""
    delayed = sum(
        (each.least_delay_ms or 0) >= LEAST_QUEUE_MS + drift_ms(each.to_s) for each in timeline
    )
    return 2 * delayed > len(timeline) or any(each.queued for each in timeline)


def _waits_when_lossy(timeline: Timeline) -> bool:
    """A shallow buffer is too short to count as a queue, but unlike a policer it delays."""
    lossy = [each for each in timeline if each.lost and each.datagrams >= _JITTER_FREE_DATAGRAMS]
    waited = sum((e.least_delay_ms or 0) >= _LEAST_WAIT_MS + drift_ms(e.to_s) for e in lossy)
    return 2 * waited > len(lossy)


def _describe_path(
    seen: Evidence, found: Assessment, candidates: list[SubInterval], shared: Caveat | None
) -> None:
    """Adds modes and warnings to `found`. Call it only if the path limited the test."""
    levels = seen.variation.levels
    if not found.is_plateau and found.typical_mbps is None:
        found.typical_mbps, found.lowest_mbps = typical_and_lowest_mbps(seen.variation)
    if shared:  # the other traffic explains whatever the rate did
        found.warnings.append(shared)
    else:
        # A connection that fails lowers the sum, which is no mode of the path.
        if len(levels) < 2 or not any(each.ended_early for each in seen.records):
            found.modes = find_modes(levels, candidates, seen.timeline)
        found.warnings += _variation_warnings(seen, found)
        is_followed = seen.variation.is_varying and seen.granted.algorithm == "tracking"
        if is_followed and (idling := find_idling(seen.timeline, candidates, seen.peak)):
            found.warnings.append(idling)
    if any(each.full == "sender_interface" for each in seen.timeline):
        found.warnings.append(_SENDER_HELD)
    elif not _has_queue(seen.timeline) and not _waits_when_lossy(seen.timeline):
        found.warnings.append(_NO_QUEUE_DOWN if seen.is_downstream else _NO_QUEUE_UP)


def _plateau_variation(plateau: SubInterval, timeline: Timeline) -> Variation:
    # A very small buffer shows a queue only at times, but then at the plateau's own rate.
    at_rate = sum(
        bool(each.full) and abs(each.mbps / plateau.mbps - 1) <= FLAT_RATIO + 1 / each.datagrams
        for each in timeline
        if each.datagrams
    )
    if 2 * full_share(during(timeline, plateau)) <= 1 and at_rate < _LEAST_FULL_INTERVALS:
        return Variation()
    block = Block(plateau.from_s, end_s(plateau), plateau.duration_s, plateau.mbps)
    return Variation(levels=[[block]], sustained_mbps=plateau.mbps)


def assess(
    records: Sequence[FlowRecord],
    granted: Settings,
    sub_intervals: list[SubInterval],
    timeline: Timeline,
    other_traffic_mbps: float | None,
) -> Assessment:
    candidates = whole = [each for each in sub_intervals if is_whole(each, granted.sub_interval_ms)]
    found = Assessment(peak=max(whole, key=lambda each: each.mbps, default=None))
    idle_ms = idle_rtt_ms(records, whole) or 0
    if granted.quick:
        plateau = quick.find_plateau(whole, timeline, idle_ms)
        found.peak, found.is_plateau = plateau or quick.best_second(whole), plateau is not None
        candidates = [found.peak] if found.peak else []
    if (peak := found.peak) is None:
        return found
    if not timeline:  # a server keeps none, and so gives no verdict
        found.qualified = peak if _meets_criteria(peak, granted) else None
        return found
    seen = Evidence(
        records=records,
        granted=granted,
        timeline=timeline,
        variation=_plateau_variation(peak, timeline)
        if found.is_plateau
        else find_variation(
            without_restart(sub_intervals, records[0].restarted_at_s), timeline, peak, granted
        ),
        peak=peak,
        last=whole[-1],
        idle_rtt_ms=idle_ms,
        is_plateau=found.is_plateau,
    )
    found.verdict = judge_limit(seen)
    if granted.rate_mbps is not None:
        rates = fixed_rate.median_and_lowest_mbps(sub_intervals, granted)
        found.typical_mbps, found.lowest_mbps = rates
    if found.verdict.limited_by in ("path", "ramp") and seen.variation.sustained_mbps:
        found.sustained_mbps = round(seen.variation.sustained_mbps, 4)
    if found.verdict.limited_by == "path":
        shared = find_sharing(timeline, granted, idle_ms, other_traffic_mbps)
        _describe_path(seen, found, candidates, shared)
    if granted.quick:
        found.warnings.append(_QUICK if found.is_plateau else _NOT_SETTLED)
    found.qualified = _qualified(seen, candidates)
    at_peak = [each.round_trip_ms for each in during(timeline, peak)]
    if samples := [sample for sample in at_peak if sample is not None]:
        found.loaded_rtt_ms = round(median(samples), 0)
    return found


def figure_to_quote_mbps(result: CapacityResult) -> float | None:
    """The figure with which every view leads: the maximum, or the rate that outlasted a burst."""
    is_burst = has_warning(result.warnings, "burst") and result.sustained_mbps is not None
    return result.sustained_mbps if is_burst else result.capacity_mbps


def reaches(result: CapacityResult, least_mbps: float) -> bool:
    if fixed_rate.is_fixed(result):
        return fixed_rate.always_reaches(result, least_mbps)
    return (figure_to_quote_mbps(result) or 0) >= least_mbps
