"""One flow of probes with chosen hop limits, and the ICMP messages that come back."""

import asyncio
import secrets
import socket
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Self

from pathgauge.base.errors import PathgaugeError
from pathgauge.base.units import NS_PER_S
from pathgauge.host import error_queue, sockets
from pathgauge.host.addresses import Address, with_port
from pathgauge.host.clock import ArrivalClock, monotonic_ns, read_clocks, wall_ns
from pathgauge.host.envelope import MAX_DATAGRAM_BYTES, ask_for_envelopes
from pathgauge.host.system import LINUX
from pathgauge.metrics.trace.samples import Answer
from pathgauge.protocols.icmp import Notice, ProbeCodec, Unusable

OnAnswer = Callable[[Answer | Unusable], object]

_READS_PER_TURN = 64  # so that a flood of ICMP cannot hold the event loop
_SEND_ATTEMPTS = 4  # each ICMP error that has just arrived fails one send
_CONTROL_BYTES = 256
_TOKEN_BYTES = 4


def now_s() -> float:
    return monotonic_ns() / NS_PER_S


def _icmp_socket(family: int, kinds: tuple[int, ...], remedy: str) -> socket.socket:
    protocol = socket.IPPROTO_ICMPV6 if family == socket.AF_INET6 else socket.IPPROTO_ICMP
    for kind in kinds:
        with suppress(OSError):
            return socket.socket(family, kind, protocol)
    raise PathgaugeError("icmp_not_permitted", "This user may not open an ICMP socket.", remedy)


class HopSocket:
    """Linux hands a socket the errors for its own packets. Elsewhere an ICMP socket must listen."""

    def __init__(
        self,
        sender: socket.socket,
        listener: socket.socket | None,
        target: Address,
        on_answer: OnAnswer,
        is_shared: bool = False,
    ) -> None:
        """Owns both sockets. The datagrams of a shared socket are left for its other user."""
        self._sender, self._listener, self._on_answer = sender, listener, on_answer
        self._is_echo = sender.proto in (socket.IPPROTO_ICMP, socket.IPPROTO_ICMPV6)
        self._is_shared = is_shared
        # A connected raw socket would hear only the target, and none of the routers.
        self._destination = [with_port(target.sockaddr, 0)] if listener is sender else []
        # Only Linux's ping socket writes its port over the identifier.
        port = secrets.randbits(16) if listener is sender else sender.getsockname()[1]
        token = secrets.token_bytes(_TOKEN_BYTES)
        self._codec = ProbeCodec(target.sockaddr[0], self._is_echo, port, token)
        self._clock = ArrivalClock(read_clocks())
        self._loop = asyncio.get_running_loop()
        if listener is None:
            sockets.report_icmp_errors(sender, True)
        self._loop.add_reader(listener or sender, self.read)

    @classmethod
    def open(
        cls,
        target: Address,
        on_answer: OnAnswer,
        interface: str | None = None,
        source_address: str | None = None,
        is_echo: bool = False,
        sees_headers: bool = False,
    ) -> Self:
        """With `sees_headers`, answers have `quoted_class`. That needs a raw socket."""
        family, listener = target.family, None
        kinds = (socket.SOCK_RAW,) if sees_headers else (socket.SOCK_DGRAM, socket.SOCK_RAW)
        remedy = "Leave out --icmp, or run as root." if LINUX else "Run it as an administrator."
        with ExitStack() as stack:
            if is_echo or sees_headers or not LINUX:
                icmp = stack.enter_context(_icmp_socket(family, kinds, remedy))
                listener = None if LINUX and icmp.type == socket.SOCK_DGRAM else icmp
            sender = (
                icmp if is_echo else stack.enter_context(socket.socket(family, socket.SOCK_DGRAM))
            )
            for sock in {sender, listener or sender}:
                sock.setblocking(False)
                ask_for_envelopes(sock)
                sockets.bind_interface(sock, interface)
                if LINUX:
                    error_queue.ask_for_hop_limits(sock)
            sockets.bind_source(sender, source_address)
            sockets.fix_flow_label(sender)
            if sender is not listener:
                sender.connect(with_port(target.sockaddr, 0) if is_echo else target.sockaddr)
            if listener and listener is not sender and not LINUX:  # or Windows gives it nothing
                listener.bind(with_port(sender.getsockname(), 0))
            opened = cls(sender, listener, target, on_answer)
            stack.pop_all()
        return opened

    @property
    def sender(self) -> socket.socket:
        return self._sender

    def close(self) -> None:
        self._loop.remove_reader(self._listener or self._sender)
        if self._is_shared:
            sockets.report_icmp_errors(self._sender, False)
        for sock in {self._sender, self._listener or self._sender}:
            sock.close()

    def send(self, hop: int, serial: int, packet_bytes: int = 0) -> None:
        """Raises OSError if this host cannot send the probe."""
        probe, sock = self._codec.probe(serial, packet_bytes), self._sender
        for attempts_left in reversed(range(_SEND_ATTEMPTS)):
            try:
                if LINUX:
                    item = error_queue.hop_limit_item(sock.family, hop)
                    sock.sendmsg([probe], [item], 0, *self._destination)
                else:
                    sockets.set_hop_limit(sock, hop)
                    sock.sendto(probe, *self._destination) if self._destination else sock.send(
                        probe
                    )
                return
            except OSError:
                if not attempts_left:
                    raise

    def read(self) -> None:
        """Passes on what has arrived. Call it before a probe is given up, so that none waits unread."""
        readers: list[Callable[[], Notice | Unusable | None]]
        readers = [self._read_message] if self._listener else [self._read_error]
        if not (self._listener or self._is_shared):
            readers.append(self._read_message)
        for reader in readers:
            for _ in range(_READS_PER_TURN):
                try:
                    notice = reader()
                except BlockingIOError:
                    break
                except OSError:  # the kernel's hint that an error is queued
                    continue
                if notice:
                    self._on_answer(
                        notice if isinstance(notice, str) else self._codec.answer(notice)
                    )

    def _arrived_s(self, stamp_ns: int) -> float:
        return self._clock.arrival_ns(stamp_ns, read_clocks()) / NS_PER_S

    def _read_error(self) -> Notice | None:
        if (found := error_queue.read_error(self._sender)) is None:
            return None
        fields = found.type, found.code, found.sender, found.quote
        return Notice(*fields, self._arrived_s(found.wall_ns), found.hop_limit, found.info)

    def _read_message(self) -> Notice | Unusable | None:
        sock = self._listener or self._sender
        if LINUX:
            packet, items, _, source = sock.recvmsg(MAX_DATAGRAM_BYTES, _CONTROL_BYTES)
            stamp_ns, hop_limit = error_queue.stamps_in(items)
        else:
            packet, source = sock.recvfrom(MAX_DATAGRAM_BYTES)
            stamp_ns, hop_limit = wall_ns(), None
        if not (self._listener or self._is_echo):
            return None  # a service on the target's port has replied, which names no probe
        has_ip_header = self._listener is not None and sock.family == socket.AF_INET
        sender = source[0].partition("%")[0]
        notice = self._codec.notice(packet, sender, self._arrived_s(stamp_ns), has_ip_header)
        if isinstance(notice, str):
            return notice
        return notice._replace(hop_limit=notice.hop_limit or hop_limit)
