"""What a state machine asks of its driver."""

from msgspec import Struct

from pathgauge.metrics.capacity.counts import ReceiverConfig, ReceiverReading
from pathgauge.metrics.capacity.load import SenderConfig, SenderReading, Steering


class Send(Struct, frozen=True, gc=False):
    datagram: bytes


class Connect(Struct, frozen=True):
    """From now on, talk to one port of the peer alone, and discard whatever is queued.

    Without a port, it is the one that sent the datagram just handled.
    """

    port: int | None = None


class Mark(Struct, frozen=True):
    traffic_class: int


class ReadPathMtu(Struct, frozen=True):
    """Answered by a call of `on_path_mtu`, where the system knows it."""


# A config starts the engine in that role; a Steering steers its sender.
Action = Send | Connect | Mark | ReadPathMtu | SenderConfig | ReceiverConfig | Steering
Reading = SenderReading | ReceiverReading
