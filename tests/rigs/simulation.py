"""A whole test on a virtual clock: the real state machines, pacer and tally over a modelled path."""

import heapq
import random
from collections.abc import Callable
from dataclasses import dataclass
from itertools import count

from msgspec.structs import replace

from pathgauge.base.units import NS_PER_MS, NS_PER_S, Now
from pathgauge.engine.pacer import Pacer
from pathgauge.engine.tally import Tally
from pathgauge.keys.table import Key
from pathgauge.metrics.capacity.analysis import quick
from pathgauge.metrics.capacity.analysis.summary import PhaseRecord, summarize
from pathgauge.metrics.capacity.counts import ReceiverConfig
from pathgauge.metrics.capacity.load import SenderConfig, Steering
from pathgauge.metrics.capacity.record import FlowRecord
from pathgauge.metrics.capacity.settings import Settings
from pathgauge.protocols.udpstp.actions import Send
from pathgauge.protocols.udpstp.channel import Credentials
from pathgauge.protocols.udpstp.client.connection import ClientConnection
from pathgauge.protocols.udpstp.connection import State
from pathgauge.protocols.udpstp.messages import Setup
from pathgauge.protocols.udpstp.server.admission import Ticket
from pathgauge.protocols.udpstp.server.connection import ServerConnection
from pathgauge.protocols.udpstp.server.gate import Gate, Refusal
from pathgauge.protocols.udpstp.server.policy import Policy
from pathgauge.protocols.udpstp.wires import CHANNELS

KEY = Key("example-key", 7)
EPOCH_NS = 1_750_000_000 * NS_PER_S
START_NS = 1000 * NS_PER_S
HEADER_BYTES = 28
TRACKING = {"algorithm": "tracking", "adaptive_sequence_errors": True}  # as a default test asks
KINDS = {0xACE1: "setup", 0xDEAD: "null", 0xACE2: "activation", 0xBEEF: "load", 0xFEED: "status"}


def kind_of(datagram):
    return KINDS.get(int.from_bytes(datagram[:2]))


@dataclass
class Path:
    """One direction: random loss, then a token-bucket bottleneck with a tail-drop queue, then delay."""

    mbps: float | Callable[[float], float] = 1000.0  # or a function of the time in seconds
    queue_ms: float = 50.0  # 0 makes it a policer
    burst_bytes: int = 0
    delay_ms: float = 0.0
    jitter_ms: float = 0.0  # each datagram waits up to this much more, but none overtakes
    loss: float = 0.0
    reordering: float = 0.0  # this share is held back by reordering_ms
    reordering_ms: float = 8.0
    duplication: float = 0.0
    tamper: Callable[[bytes, float], bytes | None] | None = None  # None from it is a drop
    _free_ns: float = 0.0
    _latest_ns: int = 0

    def arrivals(self, datagram, now_ns, chance):
        at_s = (now_ns - START_NS) / NS_PER_S
        if self.tamper and (datagram := self.tamper(datagram, at_s)) is None:
            return []
        is_data = kind_of(datagram) in ("load", "status")
        if is_data and chance.random() < self.loss:
            return []
        ns_per_byte = 8000 / (self.mbps(at_s) if callable(self.mbps) else self.mbps)
        begins_ns = max(self._free_ns, now_ns - self.burst_bytes * ns_per_byte)
        if begins_ns - now_ns > self.queue_ms * NS_PER_MS:
            return []
        self._free_ns = begins_ns + (len(datagram) + HEADER_BYTES) * ns_per_byte
        arrival_ns = int(max(now_ns, self._free_ns) + self.delay_ms * NS_PER_MS)
        if self.jitter_ms:
            arrival_ns += int(chance.uniform(0, self.jitter_ms) * NS_PER_MS)
            arrival_ns = self._latest_ns = max(arrival_ns, self._latest_ns)
        if kind_of(datagram) == "load" and chance.random() < self.reordering:
            arrival_ns += int(self.reordering_ms * NS_PER_MS)
        return [(arrival_ns, datagram)] * (2 if chance.random() < self.duplication else 1)


class End:
    """What net.link.Link is to a real socket."""

    def __init__(self, world, path, clock_ahead_s):
        self.world, self.path = world, path
        self.clock_ahead_s = clock_ahead_s  # a function of the time in seconds
        self.machine = self.pacer = self.tally = self.peer = self.closed_s = None
        self.frozen = False  # the interpreter hangs; the engine runs on
        self.sent = []  # (seconds, kind, first bytes)
        self._timer_ns = self._pacer_ns = None

    def now(self):
        ahead_ns = int(self.clock_ahead_s(self.world.seconds) * NS_PER_S)
        return Now(self.world.now_ns, self.world.now_ns - START_NS + EPOCH_NS + ahead_ns)

    def times(self, kind):
        return [at_s for at_s, sent_kind, _ in self.sent if sent_kind == kind]

    def send(self, datagram):
        self.sent.append((self.world.seconds, kind_of(datagram), datagram[:204]))
        for at_ns, copy in self.path.arrivals(datagram, self.world.now_ns, self.world.chance):
            self.world.at(at_ns, self.peer.deliver, copy)

    def deliver(self, datagram):
        if self.machine is None:
            self.world.on_control_port(datagram)
        elif self.tally:
            self.tally.add(datagram, self.world.now_ns)
        elif not self.frozen:
            self.carry_out(self.machine.on_datagram(datagram, self.world.now_ns, self.now()))

    def carry_out(self, actions):
        if self.closed_s is not None:
            return
        for action in actions:
            match action:
                case Send(datagram):
                    self.send(datagram)
                case SenderConfig():
                    self.pacer = Pacer(action, self.world.now_ns)
                case ReceiverConfig():
                    self.tally = Tally(action)
                case Steering():
                    self.pacer.steer(action, self.world.now_ns)
                    self._pace()
        if self.machine.state is State.CLOSED:
            self.closed_s = self.world.seconds
            if self.pacer:
                self.machine.on_last_reading(self.pacer.read(self.machine.cursor))
        elif self._timer_ns != self.machine.deadline_ns:
            self._timer_ns = self.machine.deadline_ns
            self.world.at(self._timer_ns, self._on_timer, self._timer_ns)
        self.world.on_change()

    def _pace(self, due_ns=None):
        if self.closed_s is None and due_ns in (None, self._pacer_ns):
            self._pacer_ns = self.pacer.send_due(self.send, self.world.now_ns)
            if self._pacer_ns is not None:
                self.world.at(self._pacer_ns, self._pace, self._pacer_ns)

    def _on_timer(self, due_ns):
        if self.closed_s is not None or self.frozen or due_ns != self._timer_ns:
            return
        self._timer_ns = reading = None
        if self.pacer:
            reading = self.pacer.read(self.machine.cursor)
        elif self.tally:
            reading = self.tally.read(self.machine.cursor, self.world.now_ns)
        self.carry_out(self.machine.on_timer(reading, self.now()))


class Simulation:
    """`load` is the path that the load takes; `back` is the other way."""

    def __init__(
        self,
        direction,
        load,
        back=None,
        *,
        policy=None,
        client_key=KEY,
        server_keys=(KEY,),
        client_clock=lambda _: 0,
        server_clock=lambda _: 0,
        seed=1,
        start_s=0.0,
        **settings,
    ):
        self.now_ns = START_NS + int(start_s * NS_PER_S)
        self.chance, self.direction = random.Random(seed), direction
        self._queue, self._order, self._finished = [], count(), 0
        back = back or Path(delay_ms=load.delay_ms)
        up, down = (load, back) if direction == "up" else (back, load)
        self.client, self.server = End(self, up, client_clock), End(self, down, server_clock)
        self.client.peer, self.server.peer = self.server, self.client
        self.sender = self.client if direction == "up" else self.server
        self.receiver = self.sender.peer
        self.policy = policy or Policy()
        self.gate = Gate(self.policy, server_keys)
        self.asked = Settings(**settings)
        if self.asked.quick:
            self.asked = quick.quick_settings(self.asked)
        if client_key is None:
            self.asked = replace(self.asked, auth_mode=0)
        first = Credentials(
            self.asked.auth_mode, client_key.id if client_key else 0, self.client.now().unix_s
        )
        secret = client_key.secret.encode() if client_key else None
        setup = Setup(
            version=CHANNELS[self.asked.wire].version,
            test_id=0x1234,
            max_bandwidth_mbps=self.asked.max_bandwidth_mbps or 0,
            upstream=direction == "up" and bool(self.asked.max_bandwidth_mbps),
        )
        record = FlowRecord(settings=self.asked, header_bytes=HEADER_BYTES, server="S", trials=[])
        channel = CHANNELS[self.asked.wire]("client", first, secret, self.asked.checksums)
        self.client.machine = ClientConnection(record, channel, direction, setup, NS_PER_S)
        self.client.carry_out(self.client.machine.start(self.now_ns, first.unix_s))

    @property
    def seconds(self):
        return (self.now_ns - START_NS) / NS_PER_S

    @property
    def failure_code(self):
        failure = self.client.machine.failure
        return failure.code if failure else None

    def at(self, at_ns, action, *arguments):
        heapq.heappush(self._queue, (max(at_ns, self.now_ns), next(self._order), action, arguments))

    def after(self, seconds, action):
        self.at(START_NS + int(seconds * NS_PER_S), action)
        return self

    def on_control_port(self, datagram):
        now = self.server.now()
        verdict = self.gate.on_datagram(datagram, "192.0.2.1", 4000, now)
        if isinstance(verdict, Refusal):
            self.server.send(verdict.reply)
        elif isinstance(verdict, Ticket):
            self.server.machine = ServerConnection(verdict, self.policy, HEADER_BYTES, now)
            self.server.carry_out(
                [Send(each) for each in self.server.machine.greeting(5000, now) if each]
            )

    def on_change(self):
        machine = self.client.machine
        if machine.state is State.READY:
            self.asked = quick.for_round_trip(self.asked, machine.record.control_round_trip_ns)
            machine.record.settings = self.asked
            self.client.carry_out(machine.activate(self.client.now()))
        elif self.asked.quick and len(machine.record.intervals) > self._finished:
            self._finished = len(machine.record.intervals)
            if quick.can_stop([machine.record], self._finished):
                self.client.carry_out(machine.stop(self.client.now()))

    def run(self):
        while self._queue:
            self.now_ns, _, action, arguments = heapq.heappop(self._queue)
            assert self.seconds < 120, "the test never ended"
            action(*arguments)
        return self

    def result(self, **extra):
        machine = self.client.machine
        return summarize(
            PhaseRecord(
                direction=self.direction,
                engine="native",
                records=[machine.record],
                completed=machine.failure is None,
                asked=self.asked,
                **extra,
            )
        )


def lose_nth(kind, nth):
    """A tamper function that drops one PDU of a kind, counted from 0."""
    seen = count()
    return lambda datagram, _: None if kind_of(datagram) == kind and next(seen) == nth else datagram


def cut_between(from_s, to_s=float("inf")):
    return lambda datagram, at_s: None if from_s <= at_s < to_s else datagram
