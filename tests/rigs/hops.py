"""A row of routers on a virtual clock, with a known truth, and the real tracer on it."""

import heapq
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import count
from math import inf
from random import Random

from pathgauge.metrics.trace.bottleneck import idle_hops
from pathgauge.metrics.trace.findings import conclude
from pathgauge.metrics.trace.locator import IDLE_PASSES, Locator, answer_budget
from pathgauge.metrics.trace.samples import Answer
from pathgauge.metrics.trace.tracer import Tracer


@dataclass
class Wire:
    """One direction of a link."""

    delay_ms: float = 0.5
    jitter_ms: float = 0.05  # the mean of an exponential addition
    loss: float = 0.0
    run: float = 1.0  # the mean length of a burst of losses
    is_cut: Callable[[float], bool] = lambda at_s: False
    queue_ms: Callable[[float], float] = lambda at_s: 0.0
    is_fair: bool = False  # only the load's own flow waits in the queue
    is_losing: bool = False

    def crossing_s(self, at_s, rng, in_load=False):
        """None if the packet is lost."""
        starts = self.loss / self.run / (1 - self.loss) if self.run > 1 else self.loss
        self.is_losing = rng.random() < (
            1 - 1 / self.run if self.is_losing and self.run > 1 else starts
        )
        if self.is_losing or self.is_cut(at_s):
            return None
        queue_ms = self.queue_ms(at_s) if in_load or not self.is_fair else 0
        return (self.delay_ms + queue_ms + rng.expovariate(1 / self.jitter_ms)) / 1000


@dataclass
class Router:
    """A hop, with the link that leads to it. The default limit is Linux's."""

    address: str
    up: Wire = field(default_factory=Wire)
    down: Wire = field(default_factory=Wire)
    is_silent: bool = False
    per_s: float = 1.0
    burst: float = 6.0
    others_per_s: float = 0.0  # other people's probes, which use up the same answers
    withholds: float = 0.0
    slow_ms: tuple[float, float] = (0, 0)
    is_terse: bool = False  # it quotes only 8 bytes
    tunnel_end: int | None = None  # the hop to which its answers travel first
    has_label: bool = False
    sibling: str | None = None  # another router, which other flows pass in its place
    tokens: float = inf
    filled_s: float = 0.0

    def will_answer(self, at_s, rng):
        while (
            self.others_per_s
            and (next_s := self.filled_s + rng.expovariate(self.others_per_s)) < at_s
        ):
            self._take(next_s)
        return not self.is_silent and rng.random() >= self.withholds and self._take(at_s)

    def _take(self, at_s):
        earned = max(0, at_s - self.filled_s) * self.per_s
        self.tokens, self.filled_s = min(self.burst, self.tokens + earned), max(at_s, self.filled_s)
        has_one = self.tokens >= 1
        self.tokens -= has_one
        return has_one


def row(length, **each):
    return [Router(f"10.0.{hop}.1", **each) for hop in range(1, length + 1)]


class HopPath:
    """The last router is the target."""

    def __init__(self, routers, seed=0):
        self.routers, self.rng, self.now_s = routers, Random(seed), 100.0
        self.sent = []
        self._arrivals, self._order = [], count()
        for router in routers:
            router.filled_s = self.now_s - 10

    def answer_to(self, sample, in_load=False):
        routers, at_s = self.routers, sample.sent_s
        hop = min(sample.hop, len(routers))
        router = routers[hop - 1]
        turn = router.tunnel_end or hop
        for number, wire in enumerate(
            [*(e.up for e in routers[:turn]), *(e.down for e in reversed(routers[:turn]))], 1
        ):
            if (crossing_s := wire.crossing_s(at_s, self.rng, in_load and number <= hop)) is None:
                return None
            at_s += crossing_s
            if number == hop:
                if not router.will_answer(at_s, self.rng):
                    return None
                at_s += self.rng.uniform(*router.slow_ms) / 1000
        return Answer(
            kind="arrived" if hop == len(routers) else "expired",
            address=(in_load and router.sibling) or router.address,
            serial=None if router.is_terse else sample.serial,
            arrived_s=at_s,
            hop_limit=255 - (2 * turn - hop - 1),
            has_label=router.has_label,
        )

    def send(self, sample, in_load=False):
        self.sent.append(sample)
        if answer := self.answer_to(sample, in_load):
            heapq.heappush(self._arrivals, (answer.arrived_s, next(self._order), answer))

    def wait(self, until_s, on_answer):
        """Until that time, or the next answer."""
        if self._arrivals and self._arrivals[0][0] <= until_s:
            self.now_s, _, answer = heapq.heappop(self._arrivals)
            on_answer(answer)
        else:
            self.now_s = max(self.now_s, until_s)

    def run(self, tracer):
        while True:
            while sample := tracer.due(self.now_s):
                self.send(sample)
            if tracer.is_done:
                return tracer
            self.wait(tracer.deadline_s, tracer.on_answer)

    def trace(self, duration_s=40, home_hops=1):
        tracer = self.run(Tracer(self.now_s, duration_s, self.rng))
        return conclude(tracer.hops(), tracer.has_reached, home_hops, tracer.ledger.refusal)

    def locate(self, direction, queues_ms, duration_s=10, mbps=20):
        """`queues_ms` has the load's longest queue on each link. It swings, as a search's does."""
        budget = answer_budget(self.now_s)
        tracer = self.run(Tracer(self.now_s, None, self.rng, IDLE_PASSES - 1))
        target_hop = tracer.length if tracer.has_reached else None
        locator = Locator(idle_hops(tracer.hops()), target_hop, direction == "up", budget)
        full_s, end_s = self.now_s + 0.6, self.now_s + duration_s

        def swing(at_s):
            return (at_s > full_s) * (0.5 + abs(2 * at_s % 1 - 0.5))

        for link, top_ms in queues_ms.items():
            wire = getattr(self.routers[link - 1], direction)
            wire.queue_ms = lambda at_s, top_ms=top_ms: top_ms * swing(at_s)
        path_s = 2 * sum(each.up.delay_ms for each in self.routers) / 1000
        while self.now_s < end_s:
            # Feedback gives the least delay of an interval, some time after it was met.
            total_ms = sum(queues_ms.values())
            met_s = (self.now_s - path_s - 0.75 * total_ms / 1000) // 0.05 * 0.05
            queue_ms = int(total_ms * min(swing(met_s), swing(met_s - 0.05)))
            for sample in locator.due(self.now_s, queue_ms, mbps):
                self.send(sample, in_load=direction == "up")
            until_s = self.now_s + 0.025
            while self.now_s < until_s:
                self.wait(until_s, locator.on_answer)
        return locator.bottleneck(1)


def _give_habit(router, rng):
    habit = rng.choices(
        ["linux", "free", "silent", "strict", "busy", "withholds", "slow", "terse"],
        [35, 20, 10, 10, 7, 3, 10, 5],
    )[0]
    if habit == "free":
        router.per_s = router.burst = 1000
    elif habit == "strict":
        router.per_s, router.burst = rng.choice([(1, 1), (2, 1), (0.5, 2), (0.2, 1), (0.5, 6)])
    elif habit == "busy":
        router.per_s, router.burst = rng.choice([(1, 6), (2, 2), (10, 10)])
        router.others_per_s = router.per_s * rng.uniform(0.3, 2)
    elif habit == "withholds":
        router.withholds = rng.uniform(0.05, 0.8)
    elif habit == "slow":
        least_ms = rng.uniform(5, 200)
        router.slow_ms = least_ms, least_ms * rng.choice([1, 1.5, 4])
    router.is_silent, router.is_terse = habit == "silent", habit == "terse"


def clean_routers(rng):
    """A healthy path, whose routers have every habit that misleads a tracer."""
    routers = row(rng.randint(4, 16))
    for hop, router in enumerate(routers, 1):
        # No tracer can tell two links of 10 ms, around a slow router, from one link of 20 ms.
        delay_ms = min(rng.expovariate(1 / 1.2), 4)
        jitter_ms = rng.choice([0.05, 0.2, 1.5] if hop <= 2 else [0.02, 0.1])
        router.up, router.down = Wire(delay_ms, jitter_ms), Wire(delay_ms, jitter_ms)
        router.sibling = f"10.1.{hop}.1" if 2 < hop < len(routers) and rng.random() < 0.15 else None
        if hop < len(routers):
            _give_habit(router, rng)
    target = routers[-1]
    target.is_silent = rng.random() < 0.05
    target.per_s, target.burst = rng.choices([(1, 6), (1000, 50), (1, 1)], [70, 25, 5])[0]
    if len(routers) > 7 and rng.random() < 0.2:
        first, has_label = rng.randint(3, len(routers) - 5), rng.random() < 0.7
        end = first + rng.randint(1, 3)
        for router in routers[first - 1 : end - 1]:
            router.tunnel_end, router.has_label = end, has_label and not router.is_terse
    return routers


@dataclass
class Fault:
    what: str
    link: int
    size: float  # a ratio of loss, or ms

    @property
    def is_large(self):
        return self.size >= (0.2 if self.what == "loss" else 20)


def add_fault(routers, what, rng):
    link = rng.randint(1, len(routers))
    wires = rng.choice([["up"], ["down"], ["up", "down"]])
    wires = [getattr(routers[link - 1], way) for way in wires]
    is_small = rng.random() < 0.25
    if what == "delay":
        size = rng.uniform(5, 20) if is_small else rng.choice([20, rng.uniform(20, 300)])
        varies = rng.random() < 0.3
        for wire in wires:
            wire.delay_ms += size / len(wires)
            wire.jitter_ms += varies * size / 4
        return Fault(what, link, size)
    size = rng.uniform(0.02, 0.2) if is_small else rng.choice([0.2, rng.uniform(0.2, 0.6)])
    kind, period_s = (
        rng.choices(["random", "bursts", "flaps"], [70, 15, 15])[0],
        rng.uniform(0.7, 9),
    )
    for wire in wires:
        if kind == "flaps":
            wire.is_cut = lambda at_s: at_s % period_s < size * period_s
        else:
            wire.loss, wire.run = 1 - (1 - size) ** (1 / len(wires)), 3 if kind == "bursts" else 1
    return Fault(what, link, size)


def seeded_path(seed):
    """A path, and its faults. A third have none."""
    rng = Random(seed)
    routers = clean_routers(rng)
    kinds = rng.choices([[], ["loss"], ["delay"], ["loss", "delay"]], [33, 35, 25, 7])[0]
    return HopPath(routers, seed), [add_fault(routers, what, rng) for what in kinds]
