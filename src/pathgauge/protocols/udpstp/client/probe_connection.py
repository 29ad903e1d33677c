"""A connection that carries no load, only probes: the delay measurement of a quality test.

It is an upstream test in which the client sends bare Load PDU headers, far under the rate that the
server allows. Each Status PDU gives their delay on the way up, and has its own on the way down.
"""

from pathgauge.base.units import NS_PER_MS, Now
from pathgauge.metrics.capacity.load import LOAD_HEADER_BYTES, Stream
from pathgauge.metrics.quality.phases import DelaySample
from pathgauge.protocols.udpstp.actions import Action
from pathgauge.protocols.udpstp.client.connection import ClientConnection
from pathgauge.protocols.udpstp.load.rate_control import Follower

PROBES_PER_S = 100  # two for each Status PDU, so that nearly every one reports a delay
FEEDBACK_INTERVAL_MS = 20  # the least that a server grants to a consumer


class _SteadyProbes(Follower):
    def streams(self) -> tuple[Stream, ...]:
        return (Stream(LOAD_HEADER_BYTES, PROBES_PER_S),)


class ProbeConnection(ClientConnection):
    _follower_type = _SteadyProbes
    samples: list[DelaySample] | None = None

    def on_datagram(self, datagram: bytes, arrival_ns: int, now: Now) -> list[Action]:
        before = self.role.latest_status if self.role else None
        actions = super().on_datagram(datagram, arrival_ns, now)
        if self.role and (status := self.role.latest_status) and status is not before:
            up_ms = None
            if status.delay_count:
                up_ms = status.least_transit_ms + status.delay_sum_ms / status.delay_count
            self.samples = self.samples or []
            self.samples.append(
                DelaySample(
                    arrival_ns,
                    up_ms,
                    (arrival_ns + self.role.wall_offset_ns - status.sent_ns) / NS_PER_MS,
                    status.datagrams,
                    status.lost,
                    status.number - (before.number if before else 0) - 1,
                )
            )
        return actions
