"""The one restart, with deeper delay thresholds, on a link that stalls and then delivers in a rush.

Such a rush empties the search's small queue, and the thresholds are fixed at Activation. So new
connections take over at a whole second, and run for the rest of the test. Their records are
joined to the earlier ones, and the test takes no longer than it would have.
"""

from array import array
from collections.abc import Sequence
from itertools import zip_longest
from statistics import median
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from pathgauge.base.units import NS_PER_S
from pathgauge.metrics.capacity.analysis import idling
from pathgauge.metrics.capacity.analysis.timeline import (
    FeedbackInterval,
    Timeline,
    build_timeline,
    mean_mbps,
)
from pathgauge.metrics.capacity.load import SLOT_NS
from pathgauge.metrics.capacity.record import FlowRecord
from pathgauge.metrics.capacity.settings import Settings

# The most that a server grants to every client.
_LOW_DELAY_MS, _UPPER_DELAY_MS, _START_MBPS = 100, 300, 10
_START_FACTOR = (
    2  # of the mean rate so far: the deeper queue fills at once, and can hold the excess
)

# The need.
_STALL_FACTOR = 1.5  # of the upper threshold: the search itself never builds such a queue
_STALL_REPORTS = 8  # the rush follows its stall within these
_RUSH_FACTOR = 1.25  # of the usual rate; after an outage, a steady link is no faster than before
_LEAST_MISSED = 0.06  # of what arrived: less is not worth a lost second and the loss of deep queues
_LEAST_MISSED_IN_ONE = 0.1  # a single rush can be a handover, and so must have cost more

# The moment.
LATEST_S = 4  # later, the restart would give up more than it can gain
_LEAST_REST_S = 4  # enough seconds for a best and a typical one
_LONGEST_ROUND_TRIP_S = 0.15  # on a longer path, a restart takes more than the second it is given
_DRAIN_S = 0.25  # for the old load to stop, and its queue to drain
_WINDOW_S = 0.11  # two polls
POLL_S = 0.05
_HANDSHAKE_ROUND_TRIPS = 2  # Setup and Activation


class Restart(Struct, frozen=True):
    settings: Settings  # of the new connections
    setup_at_s: float  # into the test


def may_restart(settings: Settings) -> bool:
    """A deeper queue would defeat a quick test's brevity, or a criterion for the delay."""
    is_plain = not settings.quick and settings.max_delay_ms is None
    return is_plain and settings.algorithm == "tracking" and 1000 % settings.sub_interval_ms == 0


def _sure_mbps(each: FeedbackInterval, granted: Settings) -> float:
    """A short report, or one datagram more by chance, must not pass for a rush."""
    length_share = min(1, 1000 * (each.to_s - each.from_s) / granted.feedback_interval_ms)
    return each.mbps * length_share * (1 - 1 / max(each.datagrams, 1))


def _shows_need(timeline: Timeline, granted: Settings) -> bool:
    timeline = idling.after_ramp(timeline)
    if 2 * sum(each.queued for each in timeline) <= len(timeline):
        return False  # a buffer that holds no small queue holds no longer one
    usual_mbps = mean_mbps([each for each in timeline if each.queued])
    rushes, dry = 0, idling.dry_reports(timeline)
    for at in range(1, len(timeline)):
        if dry[at] and not dry[at - 1]:
            before = timeline[max(0, at - _STALL_REPORTS) : at]
            waited_ms = max(each.least_delay_ms or 0 for each in before)
            has_stalled = waited_ms >= _STALL_FACTOR * granted.upper_delay_ms
            fastest_mbps = max(_sure_mbps(each, granted) for each in [*before, timeline[at]])
            rushes += has_stalled and fastest_mbps >= _RUSH_FACTOR * usual_mbps
    arrived = sum(each.mbps * (each.to_s - each.from_s) for each in timeline)
    missed = sum(megabits for _, megabits in idling.missed_megabits(timeline))
    least = _LEAST_MISSED if rushes > 1 else _LEAST_MISSED_IN_ONE
    return rushes > 0 and missed >= least * arrived


def _start_mbps(timeline: Timeline, records: Sequence[FlowRecord]) -> float | None:
    """Spares most of a second ramp. It also fixes the error threshold, which a lossy link needs."""
    if median(each.lost for each in timeline):
        return None
    # A server may have a limit of its own, and then it is only known to allow what has arrived.
    factor = 1 if any(each.server_has_limit for each in records) else _START_FACTOR
    caps_mbps = (each.settings.max_bandwidth_mbps or _START_MBPS for each in records)
    each_mbps = min(int(factor * mean_mbps(timeline) / len(records)), _START_MBPS, *caps_mbps)
    return float(len(records) * each_mbps) or None


def plan_restart(
    records: Sequence[FlowRecord], asked: Settings, elapsed_s: float
) -> Restart | None:
    """Call it every POLL_S. If it returns a plan, stop the running connections at once."""
    granted, at_s = records[0].settings, int(elapsed_s) + 1
    round_trip_s = max(each.control_round_trip_ns or 0 for each in records) / NS_PER_S
    setup_at_s = at_s - _HANDSHAKE_ROUND_TRIPS * round_trip_s
    if not (
        all(may_restart(each.settings) and not each.ended_early for each in records)
        and round_trip_s <= _LONGEST_ROUND_TRIP_S
        and 1 < at_s <= min(LATEST_S, granted.duration_s - _LEAST_REST_S)
        and 0 <= setup_at_s - _DRAIN_S - elapsed_s < _WINDOW_S
    ):
        return None
    timeline = build_timeline(records, [])
    if not _shows_need(timeline, granted):
        return None
    settings = replace(
        asked,
        duration_s=granted.duration_s - at_s,
        low_delay_ms=_LOW_DELAY_MS,
        upper_delay_ms=_UPPER_DELAY_MS,
    )
    if start_mbps := _start_mbps(timeline, records):
        settings = replace(settings, start_rate_mbps=start_mbps, adaptive_sequence_errors=False)
    return Restart(settings, setup_at_s)


def _joined(first: FlowRecord, second: FlowRecord, at_s: int) -> FlowRecord:
    """The second in which the first connection stopped is left out, but for its bytes."""
    per_s = 1000 // first.settings.sub_interval_ms
    reports_per_s = 1000 / first.settings.feedback_interval_ms
    shift, kept = at_s * per_s, (at_s - 1) * per_s
    number_shift, slot_count = round(at_s * reports_per_s), at_s * NS_PER_S // SLOT_NS

    def by_index(name: str) -> dict[int, Any]:
        early = {at: each for at, each in getattr(first, name).items() if at < kept}
        return early | {at + shift: each for at, each in getattr(second, name).items()}

    def by_slot(name: str) -> "array[int]":
        early: array[int] = getattr(first, name)[:slot_count]
        padding = array("q", [0] * (slot_count - len(early) if early else 0))
        return early + padding + array("q", getattr(second, name))

    trials = [each for each in first.trials or [] if each.number <= (at_s - 1) * reports_per_s]
    # A first report begins before the load does.
    late = (each for each in second.trials or [] if each.number > 1)
    received = second.received or first.received
    if first.received and second.received:
        sums = ("datagrams", "payload_bytes", "clock_steps")
        totals = {e: getattr(first.received, e) + getattr(second.received, e) for e in sums}
        received = replace(second.received, **totals)
    counts = ("sent_ip_bytes", "sent_datagrams", "refused_sends", "damaged_datagrams")
    return replace(
        second,
        settings=replace(second.settings, duration_s=first.settings.duration_s),
        restarted_at_s=at_s,
        started_wall_ns=first.started_wall_ns,
        intervals={at: replace(each, index=at) for at, each in by_index("intervals").items()},
        least_transits_ns=by_index("least_transits_ns"),
        reported_round_trips=by_index("reported_round_trips"),
        trials=trials + [replace(each, number=each.number + number_shift) for each in late],
        peer_rx_stopped=first.peer_rx_stopped or second.peer_rx_stopped,
        silent_from_s=None if second.silent_from_s is None else at_s + second.silent_from_s,
        received=received,
        slots_sent=by_slot("slots_sent"),
        slots_missed=by_slot("slots_missed"),
        **{name: getattr(first, name) + getattr(second, name) for name in counts},
    )


def join_records(before: Sequence[FlowRecord], after: Sequence[FlowRecord]) -> list[FlowRecord]:
    """A connection that did not start again counts as one that ended early."""
    if not before:
        return list(after)
    apart_ns = (after[0].started_wall_ns or 0) - (before[0].started_wall_ns or 0)
    at_s = round(apart_ns / NS_PER_S)
    return [
        _joined(first, second, at_s) if second else replace(first, ended_early=True)
        for first, second in zip_longest(before, after[: len(before)])
    ]
