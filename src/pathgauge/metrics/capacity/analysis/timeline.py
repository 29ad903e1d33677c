"""A test's feedback intervals on one time line, each marked by whether the path was full in it.

Only while the path is full does the delivered rate say what the path carries. The verdict, the
modes and the plateau of a quick test all rest on this one judgement. It uses only what was
observed, and so holds for any search.
"""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from itertools import pairwise
from math import sqrt
from statistics import fmean, median
from typing import Literal

from msgspec import Struct

from pathgauge.base.units import NS_PER_S, to_mbps
from pathgauge.metrics.capacity.analysis.sub_intervals import end_s
from pathgauge.metrics.capacity.random_loss import MAX_RANDOM_LOSS_RATIO
from pathgauge.metrics.capacity.record import FlowRecord, Trial
from pathgauge.metrics.capacity.results import SubInterval
from pathgauge.metrics.capacity.search import Signal

# A standing queue.
LEAST_QUEUE_MS = 3.0  # above timing noise, and the wire's whole milliseconds
_LEAST_QUEUE_PACKETS = 1.5  # on a slow link, one packet's own time is no queue
_CLOCK_DRIFT_MS_PER_S = 0.1  # 100 ppm between two free-running clocks
_OVERFLOW_INTERVALS = 3  # intervals with loss that show an overflow; fewer can be chance

# A policer.
_NEAR_PLATEAU = 0.05  # a load that differs from the plateau by more is clearly below or above it
_LOSS_CONTRAST = 4  # a policer's loss falls at least this much at lower rates; random loss does not
# Random loss is ruled out only if it would have caused this many losses at the lower rates.
_LEAST_MISSING_LOSSES = 5
_CLEAR_OVERLOAD = 1.15  # a load this far above the usual one is no accident of timing
_SLOW_MBPS = 2  # ten datagrams in a report: no loss here can pass the error threshold
_STRETCH = 20  # intervals: a second, in which even the lowest rate has a few datagrams
_BETWEEN_LOSSES_DATAGRAMS = 400  # a load 0.5 % over a policer's rate loses one in 200
_BETWEEN_LOSSES_S = 0.25  # the search pauses this long after an overload

# A limit on the sender's own interface.
_CONSTANT_SPREAD = 0.001  # a busy CPU never repeats its rate this closely
_LEAST_CONSTANT_COUNT = 3  # two sub-intervals can agree by chance
_LEAST_CONSTANT_SHARE = 0.6  # a clear majority of the sub-intervals after the rate stopped rising
_MAX_FLAT_CHANGE = 0.02  # over a sub-interval, any search gains more while its reports are clean
_LEAST_WAIT_MS = 0.5  # a mean delay this far above the least delay means that packets were queued
CLEAR_SHORTFALL = 0.1  # of the load that was due: more than a late timer explains

# A block is long enough for slots and bursts to even out.
_BLOCK_S = 0.245
_BLOCK_DATAGRAMS = 25

# What showed that the path was full.
Sign = Literal["queue", "policer", "sender_interface"]


class FeedbackInterval(Struct, kw_only=True, gc=False):
    """One feedback interval, summed over the connections."""

    number: int
    from_s: float
    to_s: float
    mbps: float
    datagrams: int
    lost: int  # on the path, as far as this end knows
    least_delay_ms: float | None
    round_trip_ms: float | None
    signal: Signal
    queued: bool  # even its least-delayed datagram waited
    full: Sign | None = None

    @property
    def expected(self) -> int:
        return self.datagrams + self.lost

    @property
    def offered_mbps(self) -> float:
        return self.mbps * self.expected / max(self.datagrams, 1)


Timeline = Sequence[FeedbackInterval]


class Block(Struct, frozen=True):
    """Enough full feedback intervals together for a rate that is good to about a percent."""

    from_s: float
    to_s: float
    full_s: float
    mbps: float
    noise_ratio: float = 0.0


def drift_ms(elapsed_s: float) -> float:
    return _CLOCK_DRIFT_MS_PER_S * elapsed_s


def noise_ratio(datagrams: float, lost: float) -> float:
    """How far a rate is off by counting alone: one datagram, and two sigmas of random loss."""
    return (1 + 2 * sqrt(lost)) / max(datagrams, 1)


def _summed(trials: list[Trial], from_s: float, to_s: float) -> FeedbackInterval:
    datagrams = sum(trial.datagrams for trial in trials)
    delays = [trial.least_delay_ms for trial in trials if trial.least_delay_ms is not None]
    round_trips = [trial.round_trip_ms for trial in trials if trial.round_trip_ms is not None]
    signal = max((trial.signal for trial in trials), key=lambda signal: signal.value)
    packet_ms = (to_s - from_s) * 1000 / max(datagrams, 1)
    # The search cannot hold more than its own delay threshold, however long a packet takes.
    packets_ms = _LEAST_QUEUE_PACKETS * packet_ms if signal is Signal.CLEAN else 0
    return FeedbackInterval(
        number=trials[0].number,
        from_s=from_s,
        to_s=to_s,
        mbps=sum(to_mbps(trial.ip_bytes, trial.duration_ns) for trial in trials),
        datagrams=datagrams,
        lost=sum(trial.lost - trial.local_drops for trial in trials),
        least_delay_ms=min(delays, default=None),
        round_trip_ms=median(round_trips) if round_trips else None,
        signal=signal,
        queued=bool(delays) and min(delays) >= max(LEAST_QUEUE_MS, packets_ms) + drift_ms(to_s),
    )


def _intervals(records: Sequence[FlowRecord]) -> Iterator[FeedbackInterval]:
    """Connections start together, so equal numbers cover the same time."""
    flows = [{trial.number: trial for trial in record.trials or []} for record in records]
    last_numbers = [max(flow, default=0) for flow in flows]
    period_s, to_s = records[0].settings.feedback_interval_ms / 1000, 0.0
    for before, number in pairwise([0, *sorted(set().union(*flows))]):
        to_s += (number - before - 1) * period_s  # for the reports that were lost
        trials = [flow[number] for flow in flows if number in flow]
        length_s = trials[0].duration_ns / NS_PER_S
        # The first one began before the load did.
        from_s, to_s = to_s, to_s + (min(length_s, period_s) if number == 1 else length_s)
        live = sum(
            number <= last or not record.ended_early
            for record, last in zip(records, last_numbers, strict=True)
        )
        if number > 1 and len(trials) == live and to_s > from_s:
            yield _summed(trials, from_s, to_s)


def _loss_ratio(timeline: Timeline) -> float:
    return sum(each.lost for each in timeline) / max(sum(each.expected for each in timeline), 1)


def _mark_queue(timeline: Timeline, held_back: Timeline) -> None:
    """Marks the intervals that had a standing queue.

    A longer route also adds delay. A queue differs in that it limits the search or the sender, and
    that it changes in length or overflows.
    """
    queued = [each for each in timeline if each.queued]
    overflows = sum(each.lost > 0 for each in queued) >= _OVERFLOW_INTERVALS
    holds_search = any(each.signal is not Signal.CLEAN for each in queued)
    holds_sender = 2 * sum(each.queued for each in held_back) > len(held_back)
    delays_ms = [each.least_delay_ms or 0 for each in queued]
    changes = bool(queued) and max(delays_ms) - min(delays_ms) >= LEAST_QUEUE_MS
    if not ((holds_search or holds_sender) and (overflows or changes)):
        return
    # An interval in which nothing arrived is full if the datagrams after it had been waiting.
    was_waiting = False
    for each in reversed(timeline):
        was_waiting = each.queued if each.datagrams else was_waiting
        each.full = "queue" if was_waiting else None


def _loss_follows_load(timeline: Timeline, lossy: Timeline) -> bool:
    """Random loss takes the same share at any rate. A policer takes only what exceeds its rate."""
    plateau_mbps, at_plateau = median(each.mbps for each in lossy), _loss_ratio(lossy)
    # On a slow link, single intervals mislead: those without loss are also those with less load.
    stretches = (timeline[at : at + _STRETCH] for at in range(0, len(timeline), _STRETCH))
    far_below = [
        each
        for stretch in stretches
        if fmean(part.offered_mbps for part in stretch) < plateau_mbps / 2
        for each in stretch
    ]
    if _loss_ratio(far_below) > max(MAX_RANDOM_LOSS_RATIO, at_plateau / _LOSS_CONTRAST):
        return False
    below = [each for each in timeline if each.offered_mbps < (1 - _NEAR_PLATEAU) * plateau_mbps]
    has_proof = at_plateau * sum(each.expected for each in below) >= _LEAST_MISSING_LOSSES
    if has_proof and _loss_ratio(below) <= at_plateau / _LOSS_CONTRAST:
        return True
    # A fast ramp leaves too little load below the plateau, but it overshoots.
    overload_mbps = _CLEAR_OVERLOAD * median(each.offered_mbps for each in lossy)
    usual_loss = median(each.lost / each.expected for each in lossy)
    return any(
        each.offered_mbps > overload_mbps
        and each.lost >= _LEAST_MISSING_LOSSES
        and each.lost / each.expected > _LOSS_CONTRAST * usual_loss
        and abs(each.mbps / plateau_mbps - 1) < _NEAR_PLATEAU + noise_ratio(each.datagrams, 0)
        for each in lossy
    )


def _mark_policer(timeline: Timeline) -> None:
    """A policer, or a very short buffer, shows only as loss."""
    lossy = [each for each in timeline if each.lost and each.mbps]
    # Behind a queue, loss shows late: even in an interval in which the path has fallen idle.
    if 2 * sum(bool(each.full) for each in lossy) >= len(lossy):
        return
    if not _loss_follows_load(timeline, lossy):
        return
    plateau_mbps = median(each.mbps for each in lossy)
    # Between two losses that are close together, a token bucket has no spare tokens.
    for before, after in pairwise(lossy):
        inside = between(timeline, before.to_s, after.to_s)
        is_close = (
            after.from_s - before.to_s <= _BETWEEN_LOSSES_S
            or sum(each.datagrams for each in inside[:-1]) <= _BETWEEN_LOSSES_DATAGRAMS
        )
        is_level = len(inside) == 1 or mean_mbps(inside) > plateau_mbps * (1 - _NEAR_PLATEAU)
        next_mbps = mean_mbps(between(timeline, after.to_s, after.to_s + _BETWEEN_LOSSES_S))
        is_ramp = next_mbps > (_CLEAR_OVERLOAD + noise_ratio(after.datagrams, 0)) * after.mbps
        if is_close and is_level and not is_ramp:
            for each in inside:
                each.full = each.full or "policer"


def _mark_slow_policer(
    timeline: Timeline, whole: Sequence[SubInterval], is_unlimited: bool
) -> None:
    """A slow policer loses too few datagrams to compare rates by. It shows by a rate that repeats
    to the datagram, and that a clear overload did not raise, or that no server's limit explains.
    """
    usual_mbps = median(each.mbps for each in whole)

    def is_usual(mbps: float, datagrams: int) -> bool:
        return abs(mbps - usual_mbps) <= (_CONSTANT_SPREAD + noise_ratio(datagrams, 0)) * usual_mbps

    steady = [each for each in whole if is_usual(each.mbps, each.datagrams)]
    overloads = sum(
        each.lost > 1
        and each.offered_mbps > _CLEAR_OVERLOAD * usual_mbps
        and is_usual(each.mbps, each.datagrams - 1)
        for each in timeline
    )
    is_slow = usual_mbps <= _SLOW_MBPS and any(each.lost for each in timeline)
    is_constant = len(steady) >= max(_LEAST_CONSTANT_COUNT, _LEAST_CONSTANT_SHARE * len(whole))
    if is_constant and (overloads > 1 or (is_slow and is_unlimited)):
        for each in (part for second in steady for part in during(timeline, second)):
            each.full = each.full or "policer"


def _held_back(timeline: Timeline, whole: Sequence[SubInterval]) -> list[SubInterval]:
    """The sub-intervals in which the rate did not rise, although every report was clean."""
    # A report shows its effect only a round trip later, so no rate rises before then.
    loop_ms = 2 * min((each.rtt_min_ms for each in whole if each.rtt_min_ms is not None), default=0)
    lag = 1 + int(loop_ms / 1000 / whole[0].duration_s) if whole else 1
    held = []
    for before, each in zip(whole, whole[lag:], strict=False):
        inside = during(timeline, each)
        is_clean = all(part.signal is Signal.CLEAN for part in inside)
        if inside and is_clean and abs(each.mbps - before.mbps) < _MAX_FLAT_CHANGE * each.mbps:
            held.append(each)
    return held


def _is_limited_by_interface(
    records: Sequence[FlowRecord], whole: Sequence[SubInterval], held: list[SubInterval]
) -> bool:
    """A bottleneck on the sender's own interface holds the sender back, so no queue grows.

    A busy CPU does that too, but its rate is not constant. A server's rate limit is constant too,
    so we must know that there is none, or packets must have waited, or the sender must have fallen
    behind.
    """
    usual_mbps = median(each.mbps for each in held)
    steady = [each for each in held if abs(each.mbps - usual_mbps) <= _CONSTANT_SPREAD * usual_mbps]
    if len(steady) < max(_LEAST_CONSTANT_COUNT, _LEAST_CONSTANT_SHARE * len(held)):
        return False
    idle_ms = min((each.rtt_min_ms for each in whole if each.rtt_min_ms is not None), default=0)
    waited = any(
        (each.delay_variation_mean_ms or 0) - (each.delay_variation_min_ms or 0)
        >= max(_LEAST_WAIT_MS, idle_ms)
        for each in steady
    )
    missed_bytes = sum(sum(record.slots_missed) for record in records)
    fell_behind = missed_bytes > CLEAR_SHORTFALL * sum(each.sent_ip_bytes for each in records)
    has_no_limit = all(
        each.received and each.server_has_limit is False and not each.settings.max_bandwidth_mbps
        for each in records
    )
    return has_no_limit or waited or fell_behind


def build_timeline(records: Sequence[FlowRecord], whole: Sequence[SubInterval]) -> Timeline:
    timeline = list(_intervals(records))
    while timeline and not timeline[-1].datagrams:  # a lost path says nothing of its capacity
        timeline.pop()
    held = _held_back(timeline, whole)
    held_intervals = [part for each in held for part in during(timeline, each)]
    _mark_queue(timeline, held_intervals)
    _mark_policer(timeline)
    if whole:
        _mark_slow_policer(timeline, whole, all(each.server_has_limit is False for each in records))
    is_unexplained = held and not any(each.full for each in held_intervals)
    if is_unexplained and _is_limited_by_interface(records, whole, held):
        for each in held_intervals:
            each.full = "sender_interface"
    return timeline


def between(timeline: Timeline, from_s: float, to_s: float) -> Timeline:
    first, end = (
        bisect_left(timeline, edge_s, key=lambda each: (each.from_s + each.to_s) / 2)
        for edge_s in (from_s, to_s)
    )
    return timeline[first:end]


def during(timeline: Timeline, sub_interval: SubInterval) -> Timeline:
    return between(timeline, sub_interval.from_s, end_s(sub_interval))


def full_share(timeline: Timeline) -> float:
    return sum(each.full is not None for each in timeline) / max(len(timeline), 1)


def mean_mbps(timeline: Timeline) -> float:
    length_s = sum(each.to_s - each.from_s for each in timeline)
    return sum(each.mbps * (each.to_s - each.from_s) for each in timeline) / (length_s or 1)


def full_blocks(timeline: Timeline) -> list[Block]:
    blocks: list[Block] = []
    parts: list[FeedbackInterval] = []
    length_s, datagrams = 0.0, 0
    for each in (each for each in timeline if each.full):
        parts.append(each)
        length_s, datagrams = length_s + each.to_s - each.from_s, datagrams + each.datagrams
        if length_s >= _BLOCK_S and datagrams >= _BLOCK_DATAGRAMS and each.datagrams:
            noise = noise_ratio(datagrams, sum(part.lost for part in parts))
            blocks.append(Block(parts[0].from_s, each.to_s, length_s, mean_mbps(parts), noise))
            parts, length_s, datagrams = [], 0.0, 0
    return blocks


def median_mbps(blocks: Sequence[Block]) -> float:
    return median(block.mbps for block in blocks)
