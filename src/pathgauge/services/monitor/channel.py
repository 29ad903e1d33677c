"""The socket of one way to probe a target."""

import asyncio
import errno
import socket
from collections.abc import Callable
from typing import NamedTuple, Protocol

from pathgauge.base.errors import PathgaugeError
from pathgauge.base.units import NS_PER_MS, Now
from pathgauge.host.addresses import Address
from pathgauge.host.clock import read_clocks
from pathgauge.host.envelope import receive
from pathgauge.host.sockets import closed_on_error
from pathgauge.metrics.monitor.actions import Way
from pathgauge.metrics.probes.entries import Probes
from pathgauge.metrics.probes.probing import Codec, Reflection
from pathgauge.net.probes.latency import new_codec
from pathgauge.net.probes.probe_socket import departures_ns, open_probe_socket
from pathgauge.net.twamp.client import Sessions, TwampClient
from pathgauge.protocols.stamp.sender import StampCodec
from pathgauge.protocols.stamp.tlvs import Question
from pathgauge.protocols.twamp.client import Identity

_READS_PER_TURN = 16
_MAX_AWAITED = 64  # about 20 s of probes


class Line(NamedTuple):
    """The user's choice among this host's ways out."""

    interface: str | None
    source_address: str | None


class Listener(Protocol):
    def on_reply(self, way: Way, serial: int, round_trip_ms: float) -> None: ...
    def on_refusal(self, way: Way) -> None: ...
    def on_public_address(self, way: Way, address: str) -> None: ...
    def on_problem(self, way: Way, error: OSError | PathgaugeError) -> None: ...


class ProbeChannel:
    def __init__(
        self,
        way: Way,
        probes: Probes,
        address: Address,
        line: Line,
        secret: Callable[[], bytes | None],
        listener: Listener,
    ) -> None:
        self._way, self._probes, self._address, self._line = way, probes, address, line
        self._secret, self._listener = secret, listener
        self._socket: socket.socket | None = None
        self._sequence = 0
        self._awaited: dict[int, tuple[int | None, Now]] = {}  # with no serial for a question

    def close(self) -> None:
        if self._socket:
            asyncio.get_running_loop().remove_reader(self._socket)
            self._socket.close()
        self._socket = None

    def _new_socket(self) -> socket.socket:
        """With a fixed source port, this host's other channels and our old socket share it."""
        probes = self._probes
        return open_probe_socket(probes, self._address, *self._line, bool(probes.source_port))

    def _use(self, sock: socket.socket, codec: Codec) -> None:
        ProbeChannel.close(self)
        self._socket, self._codec = sock, codec
        asyncio.get_running_loop().add_reader(sock, self._read)

    def renew(self) -> None:
        try:
            with closed_on_error(self._new_socket()) as sock:
                self._use(sock, new_codec(self._probes, sock, self._secret()))
        except (OSError, PathgaugeError) as error:
            self._listener.on_problem(self._way, error)

    def send(self, serial: int) -> None:
        if self._socket:
            now = read_clocks()
            self._send(*self._codec.request(self._sequence, now.wall_ns), serial, now)

    def ask_for_address(self) -> None:
        if self._socket and isinstance(self._codec, StampCodec):
            now, question = read_clocks(), Question(location=True)
            self._send(*self._codec.request(self._sequence, now.wall_ns, question), None, now)

    def _send(self, key: int, datagram: bytes, serial: int | None, now: Now) -> None:
        assert self._socket
        self._sequence += 1
        self._awaited[key] = serial, now
        if len(self._awaited) > _MAX_AWAITED:
            del self._awaited[next(iter(self._awaited))]
        try:
            self._socket.send(datagram)
        except OSError as error:
            self._on_error(error)
        departures_ns(self._socket)  # or they would keep the socket readable

    def _on_error(self, error: OSError) -> None:
        if error.errno in (errno.ECONNREFUSED, errno.ECONNRESET):  # the second on Windows
            self._listener.on_refusal(self._way)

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
            if reply is None or reply.key not in self._awaited:
                continue
            serial, sent = self._awaited.pop(reply.key)
            if serial is not None:
                trip_ms = _round_trip_ms(sent, envelope.wall_ns, reply.reflection)
                self._listener.on_reply(self._way, serial, trip_ms)
            elif reply.public_address:
                self._listener.on_public_address(self._way, reply.public_address)


def _round_trip_ms(sent: Now, stamp_ns: int, reflection: Reflection | None) -> float:
    """Without the delays in this process and in the reflector, unless a clock was set meanwhile."""
    most_ns, stamped_ns = read_clocks().monotonic_ns - sent.monotonic_ns, stamp_ns - sent.wall_ns
    trip_ns = stamped_ns if 0 <= stamped_ns <= most_ns else most_ns
    if reflection and 0 < reflection.holding_ns < trip_ns:
        trip_ns -= reflection.holding_ns
    return trip_ns / NS_PER_MS


class TwampChannel(ProbeChannel):
    """It keeps its session until another has started, so it sees an outage end at once."""

    def __init__(
        self,
        way: Way,
        probes: Probes,
        address: Address,
        line: Line,
        identity: Callable[[], Identity],
        listener: Listener,
    ) -> None:
        super().__init__(way, probes, address, line, lambda: None, listener)
        self._identity = identity
        self._client: tuple[Identity, TwampClient] | None = None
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

    def renew(self) -> None:
        if not self._starting or self._starting.done():
            self._starting = asyncio.create_task(self._start())

    async def _start(self) -> None:
        try:
            await self._log_in()
        except (OSError, PathgaugeError) as error:
            if self._sessions is None:  # after a session, the cause is mostly a recorded outage
                self._listener.on_problem(self._way, error)

    async def _log_in(self) -> None:
        with closed_on_error(self._new_socket()) as sock:
            identity = self._identity()
            if self._client is None or self._client[0] != identity:
                self._client = identity, TwampClient(identity, *self._line)
            sessions = await self._client[1].start(self._address, [(self._probes, sock)])
            self._replace_sessions(sessions)
            self._use(sock, sessions.codecs[0])
