"""Sets up TWAMP sessions for sockets, on a control connection that stays open until they stop."""

import asyncio
import os
import socket
from collections.abc import Sequence
from contextlib import suppress
from random import SystemRandom
from typing import NamedTuple

from pathgauge.base.errors import Failure, PathgaugeError, as_error
from pathgauge.host import sockets
from pathgauge.host.addresses import Address, with_port
from pathgauge.host.clock import wall_ns
from pathgauge.host.clock_state import read_clock_state
from pathgauge.keys.table import Key
from pathgauge.metrics.probes import failures
from pathgauge.metrics.probes.entries import Probes, TwampMode
from pathgauge.metrics.probes.ntp import to_ntp
from pathgauge.protocols.twamp import messages
from pathgauge.protocols.twamp.client import ControlClient, Identity
from pathgauge.protocols.twamp.messages import HMAC_BYTES, Request
from pathgauge.protocols.twamp.packets import Format, TwampCodec

_LEAST_WAIT_S = 3.0  # for each answer: TCP sends a lost segment again after 1 s (RFC 6298 §2)
_ACCEPT_BYTES = messages.ACCEPT_SESSION.size + HMAC_BYTES


def identity_of(key: Key | None, mode: TwampMode | None, user: str | None) -> Identity:
    """With a key, the test packets are protected too unless the user asks for the mixed mode."""
    if key is None or mode == "open":
        return Identity(("open",))
    modes: tuple[TwampMode, ...] = (mode,) if mode else ("authenticated", "encrypted")
    is_name_usable = 0 < len(key.name.encode()) <= messages.MAX_USER_BYTES
    return Identity(
        modes, user or (key.name if is_name_usable else str(key.id)), key.secret.encode()
    )


class TwampClient(NamedTuple):
    identity: Identity
    interface: str | None
    source_address: str | None

    def connection(self, server: Address) -> socket.socket:
        """Not yet connected."""
        with sockets.closed_on_error(socket.socket(server.family, socket.SOCK_STREAM)) as sock:
            sock.setblocking(False)
            sockets.keep_alive(sock)
            sockets.bind_interface(sock, self.interface)
            sockets.bind_source(sock, self.source_address)
        return sock

    async def start(
        self, server: Address, streams: Sequence[tuple[Probes, socket.socket]]
    ) -> "Sessions":
        """One session for each stream. Each socket is then connected to its session's port."""
        sessions = Sessions(self.connection(server), server, self.identity, streams[0][0])
        try:
            await sessions.start(streams)
        except BaseException:
            sessions.stop()
            raise
        return sessions


class TrialConnection:
    """Shows whether a server listens at one of a name's addresses."""

    sent = 0

    def __init__(self, client: TwampClient, server: Address) -> None:
        self._socket, self._error = client.connection(server), None
        try:
            with suppress(BlockingIOError):
                self._socket.connect(server.sockaddr)
        except OSError as error:
            self._error = error

    @property
    def has_answer(self) -> bool:
        with suppress(OSError):
            return bool(self._socket.getpeername())
        return False

    @property
    def error(self) -> OSError | None:
        if code := self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
            self._error = OSError(code, os.strerror(code))
        return self._error

    def close(self) -> None:
        self._socket.close()


class Sessions:
    def __init__(
        self, sock: socket.socket, server: Address, identity: Identity, probes: Probes
    ) -> None:
        self._socket, self._server, self._probes = sock, server, probes
        self._control = ControlClient(identity, str(server), SystemRandom())
        self._wait_s = max(_LEAST_WAIT_S, probes.timeout_s)
        self._error: OSError | None = None
        self.codecs: list[TwampCodec] = []

    @property
    def mode(self) -> TwampMode:
        return self._control.mode

    async def start(self, streams: Sequence[tuple[Probes, socket.socket]]) -> None:
        control = self._control
        await self._connect()
        response = control.on_greeting(await self._ask(b"", messages.GREETING.size, "its greeting"))
        start_bytes = messages.SERVER_START.size + messages.START_TIME.size
        control.on_server_start(await self._ask(response, start_bytes, "Server-Start"))
        accepted = [await self._request(*stream) for stream in streams]
        ack_bytes = messages.START_ACK.size + HMAC_BYTES
        control.on_start_ack(await self._ask(control.start(), ack_bytes, "Start-Ack"))
        for (probes, sock), (port, form) in zip(streams, accepted, strict=True):
            try:
                sock.connect(with_port(self._server.sockaddr, port))
            except OSError as error:
                raise as_error(failures.unreachable(probes, str(self._server), error)) from None
            size_bytes = probes.payload_bytes or 0
            self.codecs.append(TwampCodec(form, size_bytes, SystemRandom(), read_clock_state()))

    async def _connect(self) -> None:
        try:
            async with asyncio.timeout(self._wait_s):
                await asyncio.get_running_loop().sock_connect(self._socket, self._server.sockaddr)
        except TimeoutError:
            raise as_error(failures.no_answer(self._probes, str(self._server), 0)) from None
        except OSError as error:  # asyncio's own text hides the cause
            cause = OSError(error.errno, os.strerror(error.errno or 0))
            raise as_error(failures.unreachable(self._probes, str(self._server), cause)) from None

    async def _request(self, probes: Probes, sock: socket.socket) -> tuple[int, Format]:
        """Zero addresses work from behind a NAT. A server that refuses them gets the real ones."""
        own, family = sock.getsockname(), sock.family
        version = 6 if family == socket.AF_INET6 else 4
        blank = Request(ip_version=version, sender_port=own[1], receiver_port=own[1])
        sender, receiver = (
            socket.inet_pton(family, each[0].partition("%")[0])
            for each in (own, self._server.sockaddr)
        )
        refusal = None
        for ends in (blank, blank._replace(sender_address=sender, receiver_address=receiver)):
            request = self._control.request(probes, ends, to_ntp(wall_ns()))
            try:
                reply = await self._ask(request, _ACCEPT_BYTES, "Accept-Session")
                return self._control.on_accept_session(reply)
            except PathgaugeError as error:
                refusal = refusal or error
                if error.code not in ("refused", "parameters_refused"):
                    break
        assert refusal
        raise refusal

    async def _ask(self, message: bytes, reply_bytes: int, name: str) -> bytes:
        loop, reply = asyncio.get_running_loop(), b""
        try:
            async with asyncio.timeout(self._wait_s):
                await loop.sock_sendall(self._socket, message)
                while part := await loop.sock_recv(self._socket, reply_bytes - len(reply)):
                    if len(reply := reply + part) == reply_bytes:
                        return reply
        except TimeoutError:
            what = f"only {len(reply)} bytes of" if reply else "no part of"
            text = f"{self._server} sent {what} {name} within {self._wait_s:g} s."
            hint = "Check that a TWAMP server listens on that TCP port, or raise --timeout."
            raise PathgaugeError("no_answer", text, hint) from None
        except OSError:
            pass
        raise as_error(self._closed(f"before it had sent {name}"))

    def _closed(self, when: str) -> Failure:
        hint = "Check that it is a TWAMP server that allows this client. Its log may say more."
        return Failure("peer_lost", f"{self._server} closed the connection {when}.", hint)

    @property
    def has_ended(self) -> bool:
        try:
            if not self._error and not self._socket.recv(4096):  # a server has nothing more to say
                self._error = ConnectionResetError()
        except BlockingIOError:
            pass
        except OSError as error:
            self._error = error
        return self._error is not None

    @property
    def failure(self) -> Failure | None:
        """If the server ended the sessions. An outage that outlasts the connection is just loss."""
        is_closed = self.has_ended and isinstance(self._error, ConnectionError)
        return self._closed("during the run") if is_closed else None

    def stop(self) -> None:
        with self._socket, suppress(OSError):
            self._socket.send(self._control.stop())
