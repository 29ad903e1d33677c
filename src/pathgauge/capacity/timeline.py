"""A test's feedback intervals on one time line, each marked by whether the path was full in it.

Only while the path is full does the delivered rate say what the path carries. The verdict, the
modes and the plateau of a quick test all rest on this one judgement.
"""

from bisect import bisect_left
from collections import deque
from collections.abc import Iterator, Sequence
from itertools import pairwise
from statistics import median

from msgspec import Struct

from pathgauge.capacity.rates import row_mbps
from pathgauge.capacity.record import FlowRecord, Trial
from pathgauge.capacity.results import SubInterval
from pathgauge.capacity.search import Signal, new_search
from pathgauge.capacity.sub_intervals import end_s
from pathgauge.units import NS_PER_MS, NS_PER_S, to_mbps

_LEAST_QUEUE_MS = 3.0  # above timing noise, and the wire's whole milliseconds
_CLOCK_DRIFT_MS_PER_S = 0.1  # 100 ppm between two free-running clocks
_CLOCK_LIKE = 0.001
_LEAST_WAIT_MS = 0.5
_BLOCK_S = 0.25
_BLOCK_DATAGRAMS = 100


class Tick(Struct, kw_only=True, gc=False):
    """One feedback interval, summed over the connections."""

    from_s: float
    to_s: float
    mbps: float
    datagrams: int
    lost: int  # on the path, as far as this end knows
    least_delay_ms: float | None
    round_trip_ms: float | None
    signal: Signal
    queued: bool  # a queue stood all through it
    called_for_mbps: float  # by the reports so far
    full: bool = False
    clocked: bool = False  # full, though it held the sender back and so built no queue

    @property
    def expected(self) -> int:
        return self.datagrams + self.lost

    @property
    def offered_mbps(self) -> float:
        return self.mbps * self.expected / max(self.datagrams, 1)

    @property
    def held_back(self) -> bool:
        """Much less was sent than the search called for."""
        return self.offered_mbps < 0.9 * self.called_for_mbps


class Block(Struct, frozen=True):
    """Enough full ticks together for a rate that is good to a percent."""

    from_s: float
    to_s: float
    full_s: float
    mbps: float


def drift_ms(elapsed_s: float) -> float:
    return _CLOCK_DRIFT_MS_PER_S * elapsed_s


def _called_for_mbps(record: FlowRecord) -> dict[int, float]:
    """By trial number: the search replayed, at its lowest over the time that it takes to act."""
    settings = record.settings
    search = new_search(settings, settings.max_bandwidth_mbps)
    lag_reports = 4 + (record.control_round_trip_ns or 0) // (
        settings.feedback_interval_ms * NS_PER_MS
    )
    rows, rates = deque([search.row], maxlen=lag_reports), {}
    for trial in record.trials or []:
        rates[trial.number] = row_mbps(min(rows))
        search.step(trial.signal)
        rows.append(search.row)
    return rates


def _tick(trials: list[Trial], from_s: float, to_s: float, called_for_mbps: float) -> Tick:
    mbps = sum(to_mbps(trial.ip_bytes, trial.duration_ns) for trial in trials)
    datagrams = sum(trial.datagrams for trial in trials)
    delays = [trial.least_delay_ms for trial in trials if trial.least_delay_ms is not None]
    round_trips = [trial.round_trip_ms for trial in trials if trial.round_trip_ms is not None]
    packet_ms = (to_s - from_s) * 1000 / max(datagrams, 1)
    least_queue_ms = max(_LEAST_QUEUE_MS, 1.5 * packet_ms) + drift_ms(to_s)
    return Tick(
        from_s=from_s,
        to_s=to_s,
        mbps=mbps,
        datagrams=datagrams,
        lost=sum(trial.lost - trial.local_drops for trial in trials),
        least_delay_ms=min(delays, default=None),
        round_trip_ms=median(round_trips) if round_trips else None,
        signal=max((trial.signal for trial in trials), key=lambda signal: signal.value),
        queued=bool(delays) and min(delays) >= least_queue_ms,
        called_for_mbps=called_for_mbps,
    )


def _ticks(records: Sequence[FlowRecord]) -> Iterator[Tick]:
    """Connections start together, so equal numbers cover the same time."""
    flows = [{trial.number: trial for trial in record.trials or []} for record in records]
    last_numbers = [max(flow, default=0) for flow in flows]
    period_s = records[0].settings.feedback_interval_ms / 1000
    called_for, to_s = list(map(_called_for_mbps, records)), 0.0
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
            yield _tick(trials, from_s, to_s, sum(rates.get(number, 0) for rates in called_for))


def loss_ratio(ticks: Sequence[Tick]) -> float:
    return sum(tick.lost for tick in ticks) / max(sum(tick.expected for tick in ticks), 1)


def _mark_queued(ticks: list[Tick]) -> None:
    """A route that has grown longer is no queue. A real one holds the search, or on the sender's
    own host the sender, and it grows or overflows.
    """
    queued = [tick for tick in ticks if tick.queued]
    if not any(tick.signal is not Signal.CLEAN or tick.held_back for tick in queued):
        return
    delays_ms = [tick.least_delay_ms or 0 for tick in queued]
    overflows = sum(tick.lost > 0 for tick in queued) >= 3
    for tick in queued if overflows or max(delays_ms) - min(delays_ms) >= _LEAST_QUEUE_MS else []:
        tick.full = True


def _mark_policed(ticks: list[Tick]) -> None:
    """A policer, or a very short queue, shows as loss that lower rates do not suffer."""
    congested = [tick for tick in ticks if tick.lost and tick.signal is Signal.CONGESTED]
    # Behind a queue, loss shows late: even in a tick in which the path has fallen idle.
    if 2 * sum(tick.full for tick in congested) >= len(congested):
        return
    plateau_mbps = median(tick.mbps for tick in congested)
    below = [tick for tick in ticks if tick.offered_mbps < 0.95 * plateau_mbps]
    background, at_plateau = loss_ratio(below), loss_ratio(congested)
    if at_plateau * sum(tick.expected for tick in below) < 5 or background > at_plateau / 4:
        return
    least = max(3 * background, at_plateau / 10)
    for before, tick in pairwise(ticks):
        # After loss in the tick before, a token bucket has nothing saved.
        tick.full |= all(each.lost > max(least * each.expected, 1) for each in (before, tick))


def _waited_ms(each: SubInterval) -> float:
    return (each.delay_variation_mean_ms or 0) - (each.delay_variation_min_ms or 0)


def _mark_clocked(ticks: list[Tick], whole: Sequence[SubInterval], fell_behind: bool) -> None:
    """A bottleneck at the sender's own door holds the sender back, so no queue grows.

    A busy CPU does that too, but only a link or a shaper gives the same rate again and again. A
    server's own limit does that too, but leaves no packet waiting, and no sender behind.
    """
    idle_ms = min((each.rtt_min_ms for each in whole if each.rtt_min_ms is not None), default=0)
    held = [(each, between(ticks, each.from_s, end_s(each))) for each in whole]
    held = [
        (each, inside) for each, inside in held if inside and all(tick.held_back for tick in inside)
    ]
    if not held:
        return
    usual_mbps = median(each.mbps for each, _ in held)
    steady = [each for each, _ in held if abs(each.mbps - usual_mbps) <= _CLOCK_LIKE * usual_mbps]
    waited = any(_waited_ms(each) >= max(_LEAST_WAIT_MS, idle_ms) for each in steady)
    if len(steady) >= max(3, 0.6 * len(held)) and (fell_behind or waited):
        for tick in (tick for _, inside in held for tick in inside):
            tick.full = tick.clocked = True


def build_timeline(records: Sequence[FlowRecord], whole: Sequence[SubInterval]) -> list[Tick]:
    ticks = list(_ticks(records))
    _mark_queued(ticks)
    _mark_policed(ticks)
    if not any(tick.full for tick in ticks):
        missed = sum(sum(record.slots_missed) for record in records)
        _mark_clocked(ticks, whole, missed > 0.1 * sum(record.sent_ip_bytes for record in records))
    return ticks


def between(ticks: Sequence[Tick], from_s: float, to_s: float) -> Sequence[Tick]:
    first, end = (
        bisect_left(ticks, edge_s, key=lambda tick: (tick.from_s + tick.to_s) / 2)
        for edge_s in (from_s, to_s)
    )
    return ticks[first:end]


def full_share(ticks: Sequence[Tick]) -> float:
    return sum(tick.full for tick in ticks) / max(len(ticks), 1)


def full_blocks(ticks: Sequence[Tick]) -> list[Block]:
    blocks: list[Block] = []
    first: Tick | None = None
    megabits = length_s = datagrams = 0.0
    for tick in (tick for tick in ticks if tick.full):
        first = first or tick
        length_s += tick.to_s - tick.from_s
        megabits += tick.mbps * (tick.to_s - tick.from_s)
        datagrams += tick.datagrams
        if length_s >= 0.98 * _BLOCK_S and datagrams >= _BLOCK_DATAGRAMS:
            blocks.append(Block(first.from_s, tick.to_s, length_s, megabits / length_s))
            first, megabits, length_s, datagrams = None, 0, 0, 0
    return blocks


def typical_mbps(blocks: Sequence[Block]) -> float:
    return median(block.mbps for block in blocks)
