"""A stream of probes on a virtual clock, against a reflector that follows a script.

The reflector packs its own bytes, so it shares no mistake with ours.
"""

import heapq
import struct
from itertools import count
from random import Random

from pathgauge.base.units import ClockState, Now
from pathgauge.metrics.probes.codecs import EchoCodec, IcmpCodec
from pathgauge.metrics.probes.direction import LossDirection
from pathgauge.metrics.probes.dns_codec import DnsCodec, question
from pathgauge.metrics.probes.entries import find_entry
from pathgauge.metrics.probes.metrics import doubts, evaluate
from pathgauge.metrics.probes.plan import plan_entry
from pathgauge.metrics.probes.probing import StreamSampler
from pathgauge.metrics.probes.streams import Context, resolved, summarize_stream
from pathgauge.protocols.stamp.sender import StampCodec

MS = 1_000_000
EPOCH_NS = 1_750_000_000 * 10**9
SYNCHRONISED = ClockState(True, 1 * MS, 0)


def ntp(wall_ns):
    seconds, nanoseconds = divmod(wall_ns, 10**9)
    return struct.pack("!II", seconds + 2_208_988_800, round(nanoseconds * 2**32 / 10**9))


def stamp_reply(request, number, received_ns, sent_ns, estimate=0x8F84):
    head = struct.pack("!I", number) + ntp(sent_ns) + struct.pack("!H", estimate) + request[14:16]
    return head + ntp(received_ns) + request[:14] + b"\0\0\xfa\0\0\0" + request[44:]


class Scripted:
    """`there` and `back` give each probe's delays in ms: a number, a list for copies, or None."""

    def __init__(self, key, there, back=lambda _: 0, *, seconds=1.0, **options):
        self.planned = plan_entry(find_entry(key), options.pop("changes", {}))
        self.there, self.back = there, back
        self.holding_ms = options.pop("holding_ms", 0)
        self.ahead_ms = options.pop("ahead_ms", lambda _: 0)
        self.counts = options.pop("counts", True)
        self.clock = options.pop("clock", SYNCHRONISED)
        self.rcode = options.pop("rcode", lambda _: 0)
        probes, chance = self.planned.probes, Random(5)
        direction = LossDirection(options.pop("stateful", None))
        self.context = Context(probes=probes, source="A", destination="B", direction=direction)
        codec = {
            "stamp": lambda: StampCodec(probes.payload_bytes, None, chance, self.clock),
            "echo": EchoCodec,
            "icmp": lambda: IcmpCodec(32, chance, False, 7, False),
            "dns": lambda: DnsCodec(question("example.org", "A"), chance),
        }[probes.protocol]()
        self.now_ns, self.sent_ns, self.summaries = 0, [], []
        self.stream = StreamSampler(probes, codec, chance, self.now(), seconds, **options)
        self._events, self._order, self._numbers = [], count(), count()

    def now(self):
        return Now(self.now_ns, EPOCH_NS + self.now_ns)

    def _after(self, delays_ms, action, *arguments):
        for delay_ms in delays_ms if isinstance(delays_ms, list) else [delays_ms]:
            if delay_ms is not None:
                at_ns = self.now_ns + round(delay_ms * MS)
                heapq.heappush(self._events, (at_ns, next(self._order), action, arguments))

    def _reflect(self, request, at):
        protocol, received_ns = (
            self.planned.probes.protocol,
            self.now().wall_ns + round(self.ahead_ms(at) * MS),
        )
        if protocol == "stamp":
            number = next(self._numbers) if self.counts else at
            reply = stamp_reply(request, number, received_ns, received_ns + self.holding_ms * MS)
        elif protocol == "dns":
            reply = request[:2] + bytes([0x81, 0x80 | self.rcode(at)]) + request[4:]
        else:
            reply = b"\0" + request[1:] if protocol == "icmp" else request
        self._after(self.holding_ms, lambda: self._after(self.back(at), self._deliver, reply))

    def _deliver(self, reply):
        self.stream.on_datagram(reply, self.now_ns, self.now().wall_ns)

    def run(self, until_s=1e6):
        stream = self.stream
        while not stream.done:
            if self._events and self._events[0][0] <= stream.deadline_ns:
                self.now_ns, _, action, arguments = heapq.heappop(self._events)
                action(*arguments)
            else:
                self.now_ns = max(self.now_ns, stream.deadline_ns)
            stream.expire(self.now_ns)
            while request := stream.take_due(self.now()):
                self._after(
                    self.there(len(self.sent_ns)), self._reflect, request, len(self.sent_ns)
                )
                self.sent_ns.append(self.now_ns)
            while sample := stream.take_sample(self.now(), self.now_ns > until_s * 1e9):
                self.summary = summarize_stream(sample, self.context, self.clock, True)
                self.summaries.append(self.summary)
                self.metric = evaluate(self.planned, 0, self.summary, resolved(sample))
                found = doubts([self.planned.entry], self.summary, resolved(sample))
                self.warnings = [warning.code for warning in found]
        return self
