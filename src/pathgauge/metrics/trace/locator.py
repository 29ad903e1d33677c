"""When to probe the hops during a load, within the routers' limits and a tiny share of the load."""

from collections.abc import Iterable, Iterator, Mapping
from math import inf

from pathgauge.base.throttle import Throttle
from pathgauge.base.units import to_ns
from pathgauge.metrics.trace.bottleneck import (
    LEAST_QUEUE_MS,
    IdleHop,
    LoadedRound,
    place_queue,
)
from pathgauge.metrics.trace.ledger import Ledger
from pathgauge.metrics.trace.places import Place, place
from pathgauge.metrics.trace.samples import Answer, Sample

UPSTREAM_PROBE_BYTES = (
    200  # of the first upstream probes: cheap, yet no queue takes them for an ACK
)
_ANSWER_BYTES = 100  # what a probe costs downstream
IDLE_PASSES = 3  # over the hops before the load: enough to see a hop's jitter
_MAX_ROUNDS = 7
_QUICK_ROUNDS, _QUICK_GAP_S = 2, 0.2  # so that even a quick test has some
_GAP_S = 1.3  # leaves whole sub-intervals without a probe, so the maximum is untouched
_MAX_LOAD_SHARE = 0.003
_LAG_S = 0.05  # from a packet's arrival to the feedback that covers it
_NEAR_READINGS = 3  # of the feedback, which span that lag
_MET_SHARE = 0.65  # of the queue; a probe that gains less may have been let past it
_MAX_REPEATS = 2  # of a round's lost probes; an overflowing queue drops about half of them
_LEAST_QUEUE_ON_SIBLING_MS = 20.0  # parallel routes differ by far less than this


def answer_budget(mapped_s: float) -> Throttle:
    """What the idle passes have left of Linux's burst of six, and then one a second."""
    budget = Throttle(per_s=0.95, burst=6)
    for _ in range(IDLE_PASSES):
        budget.allows(to_ns(mapped_s))
    return budget


class _Round:
    """Probes that were sent together, and so met the same queue."""

    def __init__(self, samples: list[Sample], reported_s: float) -> None:
        self.samples = samples
        self.reported_s = reported_s  # when the feedback about that moment is due
        self.readings: list[tuple[float, float]] = []  # times, and the feedback's queue in ms

    def queue_ms(self, last_gain_ms: float) -> float:
        """What the furthest hop gained, as far as the load's feedback bears it out.

        A search swings the queue, and feedback has only the least delay of a whole interval.
        """
        if not (near := [ms for at_s, ms in self.readings if at_s >= self.reported_s - _LAG_S]):
            return 0
        return min(max(last_gain_ms, min(near[:_NEAR_READINGS])), max(e for _, e in self.readings))


class Locator:
    """For one load in one direction."""

    def __init__(
        self, idle: Mapping[int, IdleHop], target_hop: int | None, is_up: bool, budget: Throttle
    ) -> None:
        self.ledger = Ledger()
        # A probe in the load's flow must not reach the server, which would take it for load.
        self._idle = {hop: each for hop, each in idle.items() if not is_up or hop != target_hop}
        self._unprobed_end = target_hop if is_up else None
        self.probe_bytes = UPSTREAM_PROBE_BYTES if is_up else 0
        self._budget = budget
        self._load_bytes = self._whole_rounds = self._repeats = 0
        self._path_s = max((each.least_ms for each in idle.values()), default=0) / 1000
        self.ledger.addresses = {hop: each.address for hop, each in self._idle.items()}
        self._rounds: list[_Round] = []
        self._sent_s = -inf

    def on_answer(self, answer: Answer) -> None:
        self.ledger.on_answer(answer)

    def due(self, now_s: float, queue_ms: float, mbps: float, load_bytes: int = 0) -> list[Sample]:
        """The queue, the rate and the mean size of a packet are from the load's latest feedback."""
        self.ledger.expire(now_s, self.ledger.patience_s + 2 * queue_ms / 1000)
        self._load_bytes = max(self._load_bytes, load_bytes)
        for each in self._rounds:
            if now_s <= each.reported_s + 2 * _LAG_S or not each.readings:
                each.readings.append((now_s, queue_ms))
        if queue_ms < LEAST_QUEUE_MS or not mbps:
            return []
        if self._rounds and (missing := self._missing_hops()) and self._repeats < _MAX_REPEATS:
            if now_s < self._rounds[-1].reported_s + _LAG_S:
                return []
            self._repeats += 1
            return self._send(missing, now_s, queue_ms)
        if self._whole_rounds >= _MAX_ROUNDS or now_s < self._sent_s + self._gap_s(mbps):
            return []
        if not self._budget.allows(to_ns(now_s)):
            return []
        if self._rounds and 0 < self.probe_bytes < self._load_bytes and not self._has_met_queue():
            # The queue may let smaller packets go first. Then no hop has been shown to be clean.
            self.probe_bytes, self._rounds, self._whole_rounds = self._load_bytes, [], 0
        self._sent_s, self._repeats = now_s, 0
        self._whole_rounds += 1
        return self._send(self._idle, now_s, queue_ms)

    def _send(self, hops: Iterable[int], now_s: float, queue_ms: float) -> list[Sample]:
        samples = [self.ledger.add(hop, len(self._rounds) + 1, now_s) for hop in hops]
        self._rounds.append(_Round(samples, now_s + self._path_s + queue_ms / 1000 + _LAG_S))
        return samples

    def _missing_hops(self) -> list[int]:
        """A full queue drops the probes of all hops behind it. A router only drops its own."""
        samples = self._rounds[-1].samples
        last_heard = max((each.hop for each in samples if each.answer), default=0)
        return [each.hop for each in samples if each.hop > last_heard]

    def _gap_s(self, mbps: float) -> float:
        """A probe that expires before the bottleneck takes nothing from the load."""
        size = (
            self.probe_bytes
            if self._has_met_queue()
            else min(self.probe_bytes, UPSTREAM_PROBE_BYTES)
        )
        least_s = len(self._idle) * (size or _ANSWER_BYTES) / (_MAX_LOAD_SHARE * mbps * 125_000)
        return max(least_s, _QUICK_GAP_S if self._whole_rounds < _QUICK_ROUNDS else _GAP_S)

    def _has_met_queue(self) -> bool:
        return any(
            self._last_gain_ms(each.round_trips_ms) >= _MET_SHARE * each.queue_ms > 0
            for each in self._loaded_rounds()
        )

    def _last_gain_ms(self, round_trips_ms: Mapping[int, float]) -> float:
        hop = max(round_trips_ms, default=0)
        return round_trips_ms[hop] - self._idle[hop].least_ms if hop else 0

    def _loaded_rounds(self) -> Iterator[LoadedRound]:
        for each in self._rounds:
            timed = {e.hop: self._round_trip_ms(e, each.queue_ms(0)) for e in each.samples}
            answered = {hop: ms for hop, ms in timed.items() if ms is not None}
            yield LoadedRound(each.queue_ms(self._last_gain_ms(answered)), answered)

    def _round_trip_ms(self, sample: Sample, queue_ms: float) -> float | None:
        """The load's ports may choose a route beside the one that was timed while idle."""
        is_same = sample.answer and sample.answer.address == self._idle[sample.hop].address
        return sample.round_trip_ms if is_same or queue_ms >= _LEAST_QUEUE_ON_SIBLING_MS else None

    def bottleneck(self, home_hops: int) -> Place | None:
        if self._unprobed_end == 1:  # there is only one link
            has_queue = any(each.queue_ms(0) for each in self._rounds)
            return place(0, 1, home_hops) if has_queue else None
        return place_queue(self._idle, list(self._loaded_rounds()), home_hops, self._unprobed_end)
