"""The per-packet work that each engine does, on a connected, non-blocking UDP socket."""

from collections.abc import Callable
from socket import socket
from typing import Literal, NamedTuple, Protocol

from pathgauge.engine.rows import Rows
from pathgauge.metrics.capacity.counts import ReceiverConfig, ReceiverReading
from pathgauge.metrics.capacity.load import SenderConfig, SenderReading, Steering


class Sender(Protocol):
    def steer(self, steering: Steering) -> None: ...

    def read(self, first_slot: int, /) -> SenderReading: ...

    def close(self) -> None:
        """Returns once the engine has let go of the socket, which stays open."""


class Receiver(Protocol):
    def read(self, first_interval: int, /) -> ReceiverReading:
        """Drains the socket, then gives the counts and starts a new trial interval."""

    def take_rows(self) -> Rows:
        """The datagrams logged since the last call."""

    def close(self) -> None:
        """Returns once the engine has let go of the socket, which stays open."""


class Inbox(Protocol):
    """Reads the small datagrams of many sockets at once."""

    def add(self, sock: socket, /) -> None: ...

    def remove(self, sock: socket, /) -> None: ...

    def take(self) -> list[tuple[int, bytes, int]]:
        """Each datagram with its socket's descriptor, and the kernel's wall time or else 0."""


class Engine(NamedTuple):
    name: Literal["native", "portable"]
    sender: Callable[[socket, SenderConfig], Sender]
    receiver: Callable[[socket, ReceiverConfig], Receiver]
    inbox: Callable[[], Inbox] | None = None  # only with kernel timestamps may reads wait
