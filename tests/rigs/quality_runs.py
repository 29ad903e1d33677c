"""A whole quality test on a virtual clock: real connections and real decisions, over two links."""

import heapq
import random
from dataclasses import dataclass
from itertools import count

from pathgauge.base.units import NS_PER_MS, NS_PER_S, to_ns
from pathgauge.metrics.capacity.filling import BOUND_MS
from pathgauge.metrics.quality.course import MAX_DRAIN_S, Course
from pathgauge.metrics.quality.phases import round_trips_ms
from pathgauge.metrics.quality.verdict import judge
from pathgauge.protocols.udpstp.client.probe_connection import FEEDBACK_INTERVAL_MS, ProbeConnection
from pathgauge.protocols.udpstp.connection import State
from pathgauge.protocols.udpstp.server.admission import PROBE_FLOW_MBPS
from tests.rigs.links import Link, varying_link
from tests.rigs.simulation import START_NS, TRACKING, Simulation

_POLL_NS = 20 * NS_PER_MS
_PROBE_MBPS = {"down": 0.093, "up": 0.048}
_SETUP_ATTEMPTS = 8
EARLIER_S = 8  # other traffic has run for this long when the test starts
_LENGTH_MS = 70_000


class _Flow(Simulation):
    """One connection, on the clock and the links of a run."""

    def __init__(self, run, direction, is_probe=False, **settings):
        self._run = run
        back = run.links["up" if direction == "down" else "down"]
        seed = run.chance.random()
        super().__init__(direction, run.links[direction], back, seed=seed, **TRACKING | settings)
        self.machine = self.client.machine
        if is_probe:
            self.machine.__class__ = ProbeConnection

    now_ns = property(lambda self: self._run.now_ns, lambda self, _: None)

    def at(self, at_ns, action, *arguments):
        event = max(at_ns, self.now_ns), next(self._run.order), action, arguments
        heapq.heappush(self._run.events, event)

    @property
    def is_closed(self):
        return self.machine.state is State.CLOSED


class QualityRun:
    """What net/quality/run.py is to real sockets. It probes no hops."""

    def __init__(self, down, up, duration_s=24):
        self.links, self.chance = {"down": down, "up": up}, random.Random(down.seed)
        self.now_ns, self.events, self.order = START_NS, [], count()
        self.course, self._probes = Course(duration_s, START_NS), []
        for link in (down, up):
            link._started_ns = START_NS - EARLIER_S * NS_PER_S
        self._until_heard()
        while step := self.course.next_step(self.now_ns):
            self._take(step)
        control_ms = [
            ns / NS_PER_MS for e in self._probes if (ns := e.machine.record.control_round_trip_ns)
        ]
        self.verdict = judge(self.course, self._samples(), control_ms)
        self.codes = {each.code for each in self.verdict.warnings}

    def _samples(self, from_ns=0):
        every = (each for flow in self._probes for each in flow.machine.samples or [])
        return [each for each in every if each.arrival_ns >= from_ns]

    def _wait(self, is_done, most_s=60):
        until_ns = self.now_ns + to_ns(most_s)
        while not is_done() and self.now_ns < until_ns:
            if not self._probes or self._probes[-1].is_closed:
                probing = {"feedback_interval_ms": FEEDBACK_INTERVAL_MS, "duration_s": 60}
                self._probes.append(
                    _Flow(self, "up", True, max_bandwidth_mbps=PROBE_FLOW_MBPS, **probing)
                )
            next_ns = self.now_ns + _POLL_NS
            while self.events and self.events[0][0] <= next_ns:
                self.now_ns, _, action, arguments = heapq.heappop(self.events)
                action(*arguments)
            self.now_ns = next_ns

    def _until_heard(self):
        from_ns = self.now_ns
        self._wait(lambda: round_trips_ms(self._samples(from_ns)))

    def _start_loads(self, step):
        filling = {"low_delay_ms": BOUND_MS, "upper_delay_ms": BOUND_MS}
        flows = {}
        for _ in range(_SETUP_ATTEMPTS):
            for way in step.directions:
                if way not in flows or not flows[way].machine.role:
                    flows[way] = _Flow(self, way, duration_s=step.length_s, **filling)
            self._wait(lambda: all(e.machine.role or e.is_closed for e in flows.values()))
        return list(flows.values())

    def _take(self, step):
        flows = self._start_loads(step)
        if flows:
            self._wait(lambda: all(each.is_closed for each in flows))
        else:
            self._wait(lambda: False, step.length_s)
        if failure := next((e.machine.failure for e in flows if e.machine.failure), None):
            self.course.on_failure(step, failure, self._samples(), self.now_ns)
        else:
            records, now = [each.machine.record for each in flows], self._probes[0].client.now()
            self.course.on_finished(step, records, self._samples(), _PROBE_MBPS, now)
        ended_ns = self.now_ns
        self._until_heard()
        if flows:
            self._wait(lambda: self.course.has_drained(self._samples(ended_ns)), MAX_DRAIN_S)


KINDS = ("clean", "far", "slotted", "aqm", "full", "shared", "lossy", "stall", "varying", "short")


@dataclass
class Line:
    """A seeded line. `kind` is what is wrong with it, in the direction `way`."""

    kind: str
    way: str
    down: Link
    up: Link


def seeded_line(seed):
    chance, kind = random.Random(seed), KINDS[seed % len(KINDS)]
    way = chance.choice(["down", "up"])
    delay_ms = chance.uniform(280, 320) if kind == "far" else chance.uniform(3, 40)
    specs = {
        name: {
            "mbps": chance.uniform(*rates_mbps),
            "queue_ms": chance.choice([chance.uniform(10, 25), chance.uniform(40, 500)]),
            "delay_ms": delay_ms,
            "seed": 2 * seed + (name == "up"),
            "length_ms": _LENGTH_MS,
        }
        for name, rates_mbps in (("down", (4, 8)), ("up", (2, 4)))
    }
    spec = specs[way]
    if kind in ("full", "shared", "varying"):
        spec["queue_ms"] = chance.uniform(100, 500)
    for each in specs.values():
        if kind == "slotted":
            each["slot_ms"] = chance.uniform(2, 25)
        elif kind == "aqm":
            each["codel_ms"] = 5
        elif kind == "short":
            each["queue_ms"] = chance.uniform(4, 12)
    if kind == "full":
        spec["cross_mbps"] = spec["mbps"] * chance.uniform(1.03, 1.3)
    elif kind == "shared":
        spec["cross_mbps"] = spec["mbps"] * chance.uniform(0.3, 0.98)
    elif kind == "lossy":
        spec["loss"] = chance.uniform(0.03, 0.08)
    elif kind == "stall":
        from_ms, for_ms = (
            1000 * EARLIER_S + chance.randrange(500, 16_000),
            chance.randrange(700, 3000),
        )
        rest_ms = _LENGTH_MS - from_ms - for_ms
        spec["mbps"] = [spec["mbps"]] * from_ms + [0.0] * for_ms + [spec["mbps"]] * rest_ms
    elif kind == "varying":
        spec["mbps"] = varying_link(seed, most_mbps=6).mbps
    return Line(kind, way, Link(**specs["down"]), Link(**specs["up"]))
