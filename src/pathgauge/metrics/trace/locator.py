"""When to probe the hops during a load, within the routers' limits and a tiny share of the load."""

from collections.abc import Mapping
from math import inf

from pathgauge.base.throttle import Throttle
from pathgauge.base.units import to_ns
from pathgauge.metrics.trace.bottleneck import LEAST_QUEUE_MS, IdleHop, LoadedRound, place_queue
from pathgauge.metrics.trace.ledger import Ledger
from pathgauge.metrics.trace.places import Place, place
from pathgauge.metrics.trace.samples import Answer, Sample

# Some queues let small packets go first. An upstream probe is larger than those, as the load is.
UPSTREAM_PROBE_BYTES = 200
_ANSWER_BYTES = 100  # what a probe costs downstream
IDLE_PASSES = 3  # over the hops before the load: enough to see a hop's jitter
_MAX_ROUNDS = 7
_QUICK_ROUNDS, _QUICK_GAP_S = 2, 0.2  # so that even a quick test has some
_GAP_S = 1.3  # leaves whole sub-intervals without a probe, so the maximum is untouched
_MAX_LOAD_SHARE = 0.003
_REPORT_LAG_S = 0.05  # from a packet's arrival to the feedback that covers it
_LEAST_QUEUE_ON_SIBLING_MS = 20.0  # parallel routes differ by far less than this


def answer_budget(mapped_s: float) -> Throttle:
    """What the idle passes have left of Linux's burst of six, and then one a second."""
    budget = Throttle(per_s=0.95, burst=6)
    for _ in range(IDLE_PASSES):
        budget.allows(to_ns(mapped_s))
    return budget


class _Round:
    def __init__(self, samples: list[Sample], read_at_s: float) -> None:
        self.samples, self.read_at_s = samples, read_at_s
        self.queue_ms: float | None = None  # that its probes met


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
        self._round_bytes = len(self._idle) * (self.probe_bytes or _ANSWER_BYTES)
        self._path_s = max((each.least_ms for each in idle.values()), default=0) / 1000
        self.ledger.addresses = {hop: each.address for hop, each in self._idle.items()}
        self._rounds: list[_Round] = []
        self._sent_s = -inf

    def on_answer(self, answer: Answer) -> None:
        self.ledger.on_answer(answer)

    def due(self, now_s: float, queue_ms: float, mbps: float) -> list[Sample]:
        """`queue_ms` and `mbps` are from the load's latest feedback."""
        self.ledger.expire(now_s, self.ledger.patience_s + 2 * queue_ms / 1000)
        for each in self._rounds:
            if each.queue_ms is None and now_s >= each.read_at_s:
                each.queue_ms = queue_ms
        if queue_ms < LEAST_QUEUE_MS or not mbps or len(self._rounds) >= _MAX_ROUNDS:
            return []
        gap_s = _QUICK_GAP_S if len(self._rounds) < _QUICK_ROUNDS else _GAP_S
        gap_s = max(gap_s, self._round_bytes / (_MAX_LOAD_SHARE * mbps * 125_000))
        if now_s < self._sent_s + gap_s or not self._budget.allows(to_ns(now_s)):
            return []
        self._sent_s, number = now_s, len(self._rounds) + 1
        samples = [self.ledger.add(hop, number, now_s) for hop in self._idle]
        self._rounds.append(_Round(samples, now_s + self._path_s + queue_ms / 1000 + _REPORT_LAG_S))
        return samples

    def _round_trip_ms(self, sample: Sample, queue_ms: float) -> float | None:
        """The load's ports may choose a route beside the one that was timed while idle."""
        is_same = sample.answer and sample.answer.address == self._idle[sample.hop].address
        return sample.round_trip_ms if is_same or queue_ms >= _LEAST_QUEUE_ON_SIBLING_MS else None

    def bottleneck(self, home_hops: int) -> Place | None:
        if self._unprobed_end == 1:  # there is only one link
            has_queue = any(each.queue_ms for each in self._rounds)
            return place(0, 1, home_hops) if has_queue else None
        rounds = []
        for each in self._rounds:
            if each.queue_ms:
                timed = {e.hop: self._round_trip_ms(e, each.queue_ms) for e in each.samples}
                answered = {hop: ms for hop, ms in timed.items() if ms is not None}
                rounds.append(LoadedRound(each.queue_ms, answered))
        return place_queue(self._idle, rounds, home_hops, self._unprobed_end)
