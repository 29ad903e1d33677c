"""The hops on the way to one address, and how each of them normally answers."""

from collections import deque
from collections.abc import Iterable, Iterator
from math import inf
from random import Random

from msgspec import Struct, field

from pathgauge.metrics.monitor.actions import SendHop
from pathgauge.metrics.trace.ledger import SERIALS, TIMEOUT_S
from pathgauge.metrics.trace.places import MAX_HOPS
from pathgauge.metrics.trace.samples import Answer, HopSamples, Sample
from pathgauge.metrics.trace.tracer import Tracer

_MAP_PROBES = 2  # after the one that finds a hop. Half of a Linux router's burst is then left.
_CALM_SAMPLES = 60  # a quarter of an hour, in which a habit of missing answers shows
_USUAL_SHARE = 0.5  # of its probes, that a router "normally" answers
_PROMPT_ANSWERS, _PROMPT_GAP_S = 4, 1.4  # in a row, at one probe a second


class Habit(Struct):
    address: str
    calm: deque[Sample] = field(default_factory=lambda: deque(maxlen=_CALM_SAMPLES))
    is_prompt: bool = False  # it answers a burst, or a probe every second
    streak: int = 0
    answered_s: float = -inf

    @property
    def misses(self) -> int:
        return sum(each.answer is None for each in self.calm)

    @property
    def miss_chance(self) -> float:
        """Few samples leave room for doubt (the Krichevsky-Trofimov estimate)."""
        return (self.misses + 0.5) / (len(self.calm) + 1)


class Route:
    def __init__(self, address: str, home_hops: int, rng: Random) -> None:
        self.address, self.home_hops = address, home_hops
        self.routers: dict[int, Habit] = {}  # in the path's order
        self.target_hop: int | None = None
        self.tracer: Tracer | None = None  # while it is being mapped
        self.is_mapped = False
        self.map_due_s = -inf
        self.is_router_heard = False  # this host's gateway has answered `AskRouter`
        self.met_stranger = False  # a hop has answered from a new address
        self._rng, self._serial = rng, rng.randrange(SERIALS)
        self._pending: dict[int, Sample] = {}
        self._found: set[int] = set()

    @property
    def last_router(self) -> int:
        """The last that normally answers, or 0."""
        usual = (hop for hop, each in self.routers.items() if each.miss_chance <= _USUAL_SHARE)
        return max(usual, default=0)

    @property
    def knows_gateway(self) -> bool:
        """It has given some sign of life, so that its silence means something."""
        return 1 in self.routers or self.is_router_heard

    @property
    def leaves_home(self) -> bool:
        return max(self.routers, default=0) >= max(self.home_hops, 1)

    def hop_of(self, address: str) -> int | None:
        return next((hop for hop, each in self.routers.items() if each.address == address), None)

    def calm_hops(self) -> list[HopSamples]:
        return [HopSamples(hop, list(each.calm)) for hop, each in self.routers.items()]

    def key_hops(self) -> list[int]:
        """Those that decide whose fault it is: the home's, the provider's first two, and the last."""
        beyond = [hop for hop in self.routers if hop > self.home_hops]
        ends = {*beyond[:2], *beyond[-1:], self.last_router}
        return [hop for hop in self.routers if hop <= self.home_hops or hop in ends]

    def probe(self, hops: Iterable[int], now_s: float) -> list[Sample]:
        self._pending = {k: e for k, e in self._pending.items() if now_s - e.sent_s < TIMEOUT_S}
        samples = []
        for hop in hops:
            self._serial = (self._serial + 1) % SERIALS
            samples.append(Sample(hop, self._serial, 0, now_s))
            self._pending[self._serial] = samples[-1]
        return samples

    def on_answer(self, answer: Answer) -> None:
        if self.tracer:
            self.tracer.on_answer(answer)
            return
        serial, known_hop = answer.serial, self.hop_of(answer.address)
        if serial is None:  # a router that quotes too little
            hops = (known_hop, MAX_HOPS) if answer.kind == "unreachable" else (known_hop,)
            own = (each.serial for each in reversed(self._pending.values()) if each.hop in hops)
            serial = next(own, -1)
        if (sample := self._pending.pop(serial, None)) is None:
            return
        sample.answer, habit = answer, self.routers.get(sample.hop)
        if habit and habit.address == answer.address:
            is_in_row = sample.sent_s - habit.answered_s < _PROMPT_GAP_S
            habit.streak, habit.answered_s = 1 + is_in_row * habit.streak, sample.sent_s
            habit.is_prompt |= habit.streak >= _PROMPT_ANSWERS
        elif answer.kind == "expired" or (habit and answer.kind == "arrived"):
            self.met_stranger = True

    def learn(self, samples: Iterable[Sample]) -> None:
        for each in samples:
            habit = self.routers.get(each.hop)
            if habit and (each.answer is None or each.answer.address == habit.address):
                habit.calm.append(each)

    def begin_map(self, now_s: float) -> None:
        self.tracer, self.met_stranger = Tracer(now_s, None, self._rng, _MAP_PROBES), False
        self._pending.clear()

    def map_probes(self, now_s: float) -> Iterator[SendHop]:
        while self.tracer and (sample := self.tracer.due(now_s)):
            self._serial = sample.serial
            yield SendHop(self.address, sample.hop, sample.serial)

    def end_map(self) -> tuple[dict[int, str], bool]:
        """The routers that answered, and whether any is new.

        One that was silent this time stays known, unless the route has changed before it.
        """
        assert self.tracer
        tracer, self.tracer, self.is_mapped = self.tracer, None, True
        found = {e.hop: e for e in tracer.hops() if e.answers and e.answers[-1].kind == "expired"}
        addresses = {hop: each.addresses[0] for hop, each in found.items()}
        end = tracer.length if tracer.has_reached else None
        moved = [
            hop for hop, e in self.routers.items() if addresses.get(hop, e.address) != e.address
        ]
        self.target_hop = None if moved else self.target_hop
        first_gone = min([*moved, end or inf])
        self.routers = {hop: each for hop, each in self.routers.items() if hop < first_gone}
        self._found = set(found)
        is_new = not found.keys() <= self.routers.keys()
        for hop, each in found.items():
            if hop not in self.routers:
                self.routers[hop] = Habit(addresses[hop])
                self.routers[hop].calm.extend(s for s in each.samples if s.answer)
            self.routers[hop].is_prompt |= len(each.answers) > _MAP_PROBES
        self.routers = dict(sorted(self.routers.items()))
        if end or (self.target_hop or inf) <= max(self.routers, default=0):
            self.target_hop = end
        return addresses, is_new

    def forget_silent(self) -> None:
        """On another uplink, the routers that the latest map did not find are gone."""
        self.routers = {hop: each for hop, each in self.routers.items() if hop in self._found}
