"""Side probes that put a question to a STAMP reflector (RFC 8972 §4). They are in no figure."""

import asyncio
import socket
from collections.abc import Callable
from contextlib import suppress
from random import SystemRandom
from typing import NamedTuple

from pathgauge.host import error_queue, sockets
from pathgauge.host.addresses import Address
from pathgauge.host.clock import wall_ns
from pathgauge.host.clock_state import read_clock_state
from pathgauge.host.envelope import receive
from pathgauge.host.system import LINUX
from pathgauge.protocols.stamp.packets import AUTHENTICATED, OPEN
from pathgauge.protocols.stamp.sender import StampCodec
from pathgauge.protocols.stamp.tlvs import Question, Told

_HOP_LIMIT = 255
_READS_PER_TURN = 64  # so that a flood cannot hold the event loop
_SEND_ATTEMPTS = 4  # each ICMP error that has just arrived fails one send
_MAX_AWAITED = 4096  # questions without a reply; the oldest is given up
_COPIES = 2  # of the question for the address, so that one loss does not decide
_SESSION_IDS = 0xFFFF


class Heard(NamedTuple):
    told: Told
    number: int  # how many probes of the session the reflector had answered before
    traffic_class: int | None  # with which the reply arrived
    is_fragmented: bool


class Questioner:
    """One flow to a reflector. Raises OSError if this host has no route to it."""

    def __init__(
        self,
        reflector: Address,
        secret: bytes | None,
        interface: str | None,
        source_address: str | None,
    ) -> None:
        self.public_address: str | None = None
        self.answered = asyncio.Event()  # since the address was last asked for
        self.on_error: Callable[[error_queue.QueuedError], object] = lambda _: None
        sock = sockets.open_socket(reflector.family, _HOP_LIMIT, interface, source_address)
        with sockets.closed_on_error(sock):
            sockets.fix_flow_label(sock)
            sockets.report_icmp_errors(sock, True)
            sock.connect(reflector.sockaddr)
        self.socket: socket.socket = sock
        base_bytes = (AUTHENTICATED if secret else OPEN).base_bytes
        self._codec = StampCodec(base_bytes, secret, SystemRandom(), read_clock_state())
        self._awaited: dict[int, Callable[[Heard], object]] = {}
        self._sent = 0
        self._loop = asyncio.get_running_loop()
        self._loop.add_reader(sock, self._read)

    def close(self) -> None:
        self._loop.remove_reader(self.socket)
        self.socket.close()

    def begin_session(self) -> None:
        """The reflector counts the next probes from 0."""
        self._codec.session_id = self._codec.session_id % _SESSION_IDS + 1

    def ask(
        self, question: Question, on_reply: Callable[[Heard], object], payload_bytes: int = 0
    ) -> None:
        self._sent += 1
        key, probe = self._codec.request(self._sent, wall_ns(), question, payload_bytes)
        self._awaited[key] = on_reply
        if len(self._awaited) > _MAX_AWAITED:
            del self._awaited[next(iter(self._awaited))]
        for _ in range(_SEND_ATTEMPTS):
            with suppress(OSError):  # in the end, as if it were lost on the way
                self.socket.send(probe)
                return

    def ask_for_address(self, payload_bytes: int = 0) -> None:
        def take(heard: Heard) -> None:
            self.public_address = heard.told.public_address
            self.answered.set()

        self.answered.clear()
        for _ in range(_COPIES):
            self.ask(Question(location=True), take, payload_bytes)

    async def wait(self, seconds: float) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self.answered.wait()

    def _read(self) -> None:
        for reader in (self._read_error, self._read_reply) if LINUX else (self._read_reply,):
            for _ in range(_READS_PER_TURN):
                try:
                    reader()
                except BlockingIOError:
                    break
                except OSError:  # the kernel's hint that an error is queued
                    continue

    def _read_error(self) -> None:
        if error := error_queue.read_error(self.socket):
            self.on_error(error)

    def _read_reply(self) -> None:
        envelope = receive(self.socket)
        reply = self._codec.reply(envelope.datagram, envelope.wall_ns, is_any_session=True)
        if reply and reply.reflection and (on_reply := self._awaited.pop(reply.key, None)):
            told, number = self._codec.told(envelope.datagram), reply.reflection.number
            on_reply(Heard(told, number, envelope.traffic_class, envelope.is_fragmented))
