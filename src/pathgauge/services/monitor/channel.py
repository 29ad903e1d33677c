"""One kind of probe to one address, on a socket that is opened anew whenever replies stop."""

import asyncio
import errno
import socket
from collections.abc import Callable
from contextlib import suppress
from math import inf
from typing import NamedTuple

from pathgauge.base.errors import PathgaugeError
from pathgauge.base.units import NS_PER_MS, NS_PER_S
from pathgauge.host.addresses import Address
from pathgauge.host.clock import monotonic_ns, wall_ns
from pathgauge.host.envelope import receive
from pathgauge.host.sockets import closed_on_error
from pathgauge.metrics.probes.entries import Probes
from pathgauge.metrics.probes.probing import Codec
from pathgauge.net.probes.latency import new_codec
from pathgauge.net.probes.probe_socket import departures_ns, open_probe_socket
from pathgauge.net.twamp.client import Sessions, TwampClient
from pathgauge.protocols.twamp.client import Identity

_REOPEN_S = 5.0  # without a reply. This host may have a new address, or a NAT a stale mapping.
_READS_PER_TURN = 16


class Route(NamedTuple):
    interface: str | None
    source_address: str | None


class ProbeChannel:
    """`on_event` gets the round trip in ms, or None if the far host said that the port is closed."""

    def __init__(
        self,
        probes: Probes,
        address: Address,
        route: Route,
        secret: bytes | None,
        on_event: Callable[["ProbeChannel", float | None], None],
    ) -> None:
        self.probes, self.address = probes, address
        self.heard_s = self.sent_s = -inf  # monotonic
        self._route, self._secret, self._on_event = route, secret, on_event
        self._socket: socket.socket | None = None
        self._opened_s = -inf
        self._sequence = 0
        self._waiting_ns: dict[int, int] = {}  # the wall time at which each was sent

    def close(self) -> None:
        if self._socket:
            asyncio.get_running_loop().remove_reader(self._socket)
            self._socket.close()
        self._socket = None

    def _new_socket(self) -> socket.socket:
        """With a fixed source port, this host's other channels and our old socket share it."""
        return open_probe_socket(
            self.probes, self.address, *self._route, bool(self.probes.source_port)
        )

    def _use(self, sock: socket.socket, codec: Codec) -> None:
        ProbeChannel.close(self)
        self._socket, self._codec = sock, codec
        asyncio.get_running_loop().add_reader(sock, self._read)

    def _open(self) -> None:
        self.close()
        self._opened_s = self.sent_s
        with suppress(OSError, PathgaugeError):
            sock = self._new_socket()
            self._use(sock, new_codec(self.probes, sock, self._secret))

    def send(self) -> None:
        self.sent_s = monotonic_ns() / NS_PER_S
        if not self._socket or self.sent_s - max(self._opened_s, self.heard_s) > _REOPEN_S:
            self._open()
        if not self._socket:
            return
        key, datagram = self._codec.request(self._sequence, sent_ns := wall_ns())
        self._sequence += 1
        self._waiting_ns[key] = sent_ns
        try:
            self._socket.send(datagram)
        except OSError as error:
            self._on_error(error)
        departures_ns(self._socket)  # or they would keep the socket readable

    def take_lost(self) -> int:
        oldest_ns = wall_ns() - self.probes.timeout_s * NS_PER_S
        before = len(self._waiting_ns)
        self._waiting_ns = {key: ns for key, ns in self._waiting_ns.items() if ns > oldest_ns}
        return before - len(self._waiting_ns)

    def _on_error(self, error: OSError) -> None:
        if error.errno in (errno.ECONNREFUSED, errno.ECONNRESET):  # the second on Windows
            self._on_event(self, None)

    def _read(self) -> None:
        assert self._socket
        departures_ns(self._socket)
        for _ in range(_READS_PER_TURN):
            try:
                envelope = receive(self._socket)
            except OSError as error:
                self._on_error(error)
                return
            reply = self._codec.reply(envelope.datagram, envelope.wall_ns)
            if reply and (sent_ns := self._waiting_ns.pop(reply.key, None)) is not None:
                self.heard_s = monotonic_ns() / NS_PER_S
                self._on_event(self, max(0, envelope.wall_ns - sent_ns) / NS_PER_MS)


class TwampChannel(ProbeChannel):
    """It keeps its session until another has started, so it sees an outage end at once."""

    def __init__(
        self,
        probes: Probes,
        address: Address,
        route: Route,
        identity: Identity,
        on_event: Callable[[ProbeChannel, float | None], None],
    ) -> None:
        super().__init__(probes, address, route, None, on_event)
        self._client = TwampClient(identity, *route)
        self._sessions: Sessions | None = None
        self._starting: asyncio.Task[None] | None = None

    def close(self) -> None:
        super().close()
        if self._starting:
            self._starting.cancel()
        self._replace_sessions(None)

    def _replace_sessions(self, sessions: Sessions | None) -> None:
        if self._sessions:
            self._sessions.stop()
        self._sessions = sessions

    def _open(self) -> None:
        if self.sent_s - self._opened_s > _REOPEN_S and (
            not self._starting or self._starting.done()
        ):
            self._opened_s, self._starting = self.sent_s, asyncio.create_task(self._start())

    async def _start(self) -> None:
        with suppress(OSError, PathgaugeError), closed_on_error(self._new_socket()) as sock:
            sessions = await self._client.start(self.address, [(self.probes, sock)])
            self._replace_sessions(sessions)
            self._use(sock, sessions.codecs[0])
