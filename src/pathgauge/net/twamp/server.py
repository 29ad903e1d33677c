"""Drives a TWAMP server: its control connections, their limits, and a socket for each session."""

import asyncio
import socket
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from ipaddress import ip_address
from random import SystemRandom
from typing import Any

from pathgauge.base.errors import PathgaugeError
from pathgauge.base.throttle import Throttle
from pathgauge.host import sockets
from pathgauge.host.addresses import show
from pathgauge.host.clock import monotonic_ns, wall_ns
from pathgauge.host.system import WINDOWS
from pathgauge.net.journal import Journal
from pathgauge.net.listener import HOP_LIMIT, Arrival, Listener, prepare_reflector, stamps_of
from pathgauge.protocols.stamp.packets import SERVICE_PORTS
from pathgauge.protocols.twamp.server import NO_SERVICE, Closing, ControlServer, Offer, Session

# Together these stay within the 1024 descriptors that a process has by default.
MAX_CONNECTIONS, MAX_SESSIONS = (128, 256) if WINDOWS else (256, 512)
MAX_CONNECTIONS_PER_SOURCE, MAX_SESSIONS_PER_SOURCE = 16, 64  # an IPv4 address, or an IPv6 /64
MESSAGE_WAIT_S = 10.0  # for the set-up, or the rest of a message
IDLE_S = 900.0  # SERVWAIT and REFWAIT (RFC 5357 §3.1, §4.2)
_STALE_S = 60.0  # without a probe: twice the longest gap of a registered stream
# Key derivations: under a tenth of a core in all, and one source cannot use them up.
_LOGINS_PER_S, _LOGINS_PER_SOURCE_PER_S = 50, 5
_MAX_SOURCES = 4096  # that are remembered after their last connection
_ACCEPTS_PER_TURN, _BACKLOG = 16, 1024
_PAUSE_S = 0.1  # after the system refused to accept, as when it has no descriptor left


@dataclass
class _Source:
    probes: Throttle
    logins: Throttle
    connections: int = 0
    sessions: int = 0


@dataclass(kw_only=True)
class TwampServer:
    offer: Callable[[], Offer]
    estimate: Callable[[], int]  # the error estimate of this host's clock
    journal: Journal
    ports: tuple[int, int]
    interface: str | None
    max_probes_per_s: int
    sessions: set["_OpenSession"] = field(default_factory=set)
    logins: Throttle = field(default_factory=lambda: Throttle(_LOGINS_PER_S, _LOGINS_PER_S))
    _sources: dict[bytes, _Source] = field(default_factory=dict)
    _connections: dict["_Connection", "asyncio.Task[None]"] = field(default_factory=dict)
    _listeners: ExitStack = field(default_factory=ExitStack)

    def listen(self, family: int, sockaddr: tuple[Any, ...]) -> None:
        sock = self._listeners.enter_context(socket.socket(family, socket.SOCK_STREAM))
        try:
            sock.setblocking(False)
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, not WINDOWS)
            if family == socket.AF_INET6:
                sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
            sockets.bind_interface(sock, self.interface)
            sock.bind(sockaddr)
            sock.listen(_BACKLOG)
        except OSError as error:
            message = f"Cannot listen on TCP {show(sockaddr)}: {error.strerror}."
            hint = "Stop the program that holds the port, or choose another port."
            raise PathgaugeError("cannot_listen", message, hint) from None
        self._watch(sock)
        self._listeners.callback(asyncio.get_running_loop().remove_reader, sock)

    def _watch(self, listener: socket.socket) -> None:
        if listener.fileno() >= 0:
            asyncio.get_running_loop().add_reader(listener, self._accept, listener)

    async def close(self) -> None:
        self._listeners.close()
        tasks = list(self._connections.values())
        for connection in list(self._connections):
            self._end(connection)
        await asyncio.gather(*tasks, return_exceptions=True)
        for session in list(self.sessions):
            session.close()

    def _accept(self, listener: socket.socket) -> None:
        for _ in range(_ACCEPTS_PER_TURN):
            try:
                self._admit(*listener.accept())
            except (BlockingIOError, ConnectionError):
                return
            except OSError:
                asyncio.get_running_loop().remove_reader(listener)
                asyncio.get_running_loop().call_later(_PAUSE_S, self._watch, listener)
                return

    def _source_of(self, host: str) -> _Source:
        if len(self._sources) >= _MAX_SOURCES:
            self._sources = {k: e for k, e in self._sources.items() if e.connections or e.sessions}
        probes = Throttle(self.max_probes_per_s, self.max_probes_per_s)
        new = _Source(probes, Throttle(_LOGINS_PER_SOURCE_PER_S, MAX_CONNECTIONS_PER_SOURCE))
        return self._sources.setdefault(ip_address(host).packed[:8], new)

    def _admit(self, sock: socket.socket, peer: tuple[Any, ...]) -> None:
        sock.setblocking(False)
        source = self._source_of(peer[0])
        if source.connections >= MAX_CONNECTIONS_PER_SOURCE:
            self._end_one_abandoned(source)
        if source.connections >= MAX_CONNECTIONS_PER_SOURCE or not self._make_room():
            self.journal.dropped(peer, "max_connections")
            with sock, suppress(OSError):
                sock.send(NO_SERVICE)
            return
        source.connections += 1
        connection = _Connection(self, sock, peer, source)
        task = self._connections[connection] = asyncio.create_task(connection.serve())
        task.add_done_callback(lambda _: self._end(connection))
        task.add_done_callback(lambda _: connection.close())

    def _end_one_abandoned(self, source: _Source) -> None:
        """Sessions that wait for REFWAIT must not lock out a client that has lost them."""
        for each in self._connections:
            if each.source is source and each.control.is_running and not each.is_measuring:
                self._end(each)
                return

    def _make_room(self) -> bool:
        """Connections that measure nothing give way, first those of the source that has most."""
        if len(self._connections) >= MAX_CONNECTIONS:
            idle = [each for each in self._connections if not each.is_measuring]
            if not idle:
                return False
            self._end(max(idle, key=lambda each: each.source.connections))
        return True

    def _end(self, connection: "_Connection") -> None:
        if task := self._connections.pop(connection, None):
            connection.source.connections -= 1
            task.cancel()


class _Connection:
    can_mark = not WINDOWS

    def __init__(
        self, server: TwampServer, sock: socket.socket, peer: tuple[Any, ...], source: _Source
    ) -> None:
        self.server, self.peer, self.source, self._socket = server, peer, source, sock
        self.control = ControlServer(server.offer(), ip_address(peer[0]), self, SystemRandom())
        self.heard_ns = monotonic_ns()
        self._sessions: list[_OpenSession] = []

    @property
    def is_measuring(self) -> bool:
        return self.control.is_running and monotonic_ns() - self.heard_ns < _STALE_S * 1e9

    async def serve(self) -> None:
        reply = self.control.greeting
        try:
            with suppress(OSError):
                sockets.keep_alive(self._socket)
                while data := await self._exchange(reply):
                    reply = self.control.on_bytes(data, wall_ns())
        except Closing as closing:
            self.note_refusal(closing.cause, closing.detail)
            with suppress(OSError):
                self._socket.send(closing.reply)
                self._socket.recv(4096)  # unread bytes would make the close a reset

    async def _exchange(self, reply: bytes) -> bytes:
        """The client's next bytes, or none if it has gone."""
        loop, data, wanted = asyncio.get_running_loop(), b"", self.control.wanted_bytes
        await asyncio.sleep(0)  # a client that always has more to say must not hold the loop
        self.heard_ns = monotonic_ns()
        async with asyncio.timeout(MESSAGE_WAIT_S):
            await loop.sock_sendall(self._socket, reply)
        began_ns = None if self.control.is_idle else self.heard_ns
        while (left_s := self._time_left_s(began_ns)) > 0:
            try:
                async with asyncio.timeout(left_s) as timer:
                    part = await loop.sock_recv(self._socket, wanted - len(data))
            except TimeoutError:
                if timer.expired():
                    continue  # probes may have come meanwhile
                raise
            if len(data := data + part) == wanted or not part:
                return data if part else b""
            began_ns = began_ns or monotonic_ns()
        self.server.journal.dropped(self.peer, "idle_connection")
        return b""

    def _time_left_s(self, message_began_ns: int | None) -> float:
        wait_s = MESSAGE_WAIT_S if message_began_ns else IDLE_S
        return wait_s - (monotonic_ns() - (message_began_ns or self.heard_ns)) / 1e9

    def close(self) -> None:
        self._socket.close()
        for session in self._sessions:
            session.close()

    def note_refusal(self, cause: str, detail: str) -> None:
        self.server.journal.refused(show(self.peer), cause, detail)

    def is_another_own_address(self, host: str) -> bool:
        """An address that this host does not have may be that of a NAT in front of it."""
        if host == self._socket.getsockname()[0].partition("%")[0]:
            return False
        with suppress(OSError), socket.socket(self._socket.family, socket.SOCK_DGRAM) as trial:
            trial.bind((host, 0))
            return True
        return False

    def may_derive_key(self) -> bool:
        now_ns = monotonic_ns()
        return self.source.logins.allows(now_ns) and self.server.logins.allows(now_ns)

    def open_session(self, session: Session) -> int | None:
        server = self.server
        if len(server.sessions) >= MAX_SESSIONS or self.source.sessions >= MAX_SESSIONS_PER_SOURCE:
            return None
        try:
            sock = sockets.open_socket(self._socket.family, HOP_LIMIT, server.interface)
            with sockets.closed_on_error(sock):
                sockets.bind_within(
                    sock, self._socket.getsockname(), server.ports, session.wished_port
                )
                self._sessions.append(_OpenSession(self, session, sock))
        except OSError:
            return None
        port: int = sock.getsockname()[1]
        return port

    def start_sessions(self) -> None:
        # Running sessions outlast an outage until REFWAIT, but keep-alives give up in a minute.
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 0)
        for session in self._sessions:
            session.has_started = True

    def stop_sessions(self) -> None:
        sockets.keep_alive(self._socket)
        while self._sessions:
            self._sessions.pop().close_later()


class _OpenSession:
    def __init__(self, connection: _Connection, session: Session, sock: socket.socket) -> None:
        self._connection, self._session, self._server = connection, session, connection.server
        self._timer: asyncio.TimerHandle | None = None
        self.has_started = False
        sockets.mark(sock, session.dscp << 2)
        self._listener = Listener(sock, self._on_arrival)
        prepare_reflector(sock)
        sockets.set_buffers(sock, 0)  # hundreds of large ones could pin much memory
        self._server.sessions.add(self)
        connection.source.sessions += 1

    def close_later(self) -> None:
        self._timer = asyncio.get_running_loop().call_later(self._session.linger_s, self.close)

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._listener.close()
        self._server.sessions.remove(self)
        self._connection.source.sessions -= 1

    def _on_arrival(self, listener: Listener, arrival: Arrival) -> None:
        """A NAT may change the client's port, so any port of its address gets replies."""
        connection, reflector, probe = self._connection, self._session.reflector, arrival.datagram
        (host, port), now_ns = arrival.source[:2], monotonic_ns()
        arrival_ns, hop_limit, _ = stamps_of(arrival)
        if host != connection.peer[0] or port in SERVICE_PORTS:
            fields: tuple[int, ...] | str = "bad_source"
        elif not self.has_started:
            fields = "not_started"
        elif not connection.source.probes.allows(now_ns):
            fields = "rate_limit"
        else:
            fields = reflector.read(probe, arrival_ns)
        if isinstance(fields, str):
            self._server.journal.dropped(arrival.source, fields)
            return
        connection.heard_ns, estimate = now_ns, self._server.estimate()
        reply = reflector.reply(probe, fields, hop_limit, arrival_ns, wall_ns(), estimate)
        listener.send(reply, [], arrival.source)
