"""`Reflector`: a STAMP and TWAMP-Light reflector on its sockets."""

import asyncio
import socket
import sys
from collections.abc import Callable
from contextlib import AsyncExitStack
from dataclasses import dataclass, field
from os import PathLike

from pathgauge.capacity.server_events import ServerEvent
from pathgauge.engine import EngineChoice, choose_engine
from pathgauge.errors import check_range
from pathgauge.host import clock, sockets
from pathgauge.host.addresses import show
from pathgauge.host.clock_state import read_clock_state
from pathgauge.host.envelope import ask_for_envelopes
from pathgauge.host.system import LINUX, SO, timestamp_ns
from pathgauge.keys.key_file import load_keys
from pathgauge.keys.table import Key
from pathgauge.net.background import Hosted
from pathgauge.net.journal import Journal
from pathgauge.net.listener import Arrival, Listener, bind_port
from pathgauge.stamp.packets import STAMP_PORT
from pathgauge.stamp.reflector import Responder
from pathgauge.units import NS_PER_S

MAX_PROBES_PER_S = 1_000_000  # the highest limit that can be set: in effect, no limit
_HOP_LIMIT = 255  # of replies, and reported where an arrival's cannot be read (RFC 5357 §4.2.1)
_IP_RECVTTL = 12  # from Linux's headers
_STAMP = socket.SOL_SOCKET, SO.timestampns
_IPV6_HOPLIMIT = getattr(socket, "IPV6_HOPLIMIT", None)  # a Python on macOS may lack it
_HOP_LIMITS = (socket.IPPROTO_IP, socket.IP_TTL), (socket.IPPROTO_IPV6, _IPV6_HOPLIMIT)
_MARKINGS = (socket.IPPROTO_IP, socket.IP_TOS), (socket.IPPROTO_IPV6, socket.IPV6_TCLASS)


@dataclass(kw_only=True)
class Reflector(Hosted):
    """Answers latency probes inside a `with` block (on a thread) or an `async with` block.

    With a key it answers only authenticated probes, unless `allow_open` is set. Once entered,
    `port` is the port in use, and `addresses` lists the sockets.
    """

    bind: str | None = None  # every address
    port: int = STAMP_PORT  # 0 picks a free one
    interface: str | None = None
    key: str | Key | None = field(default=None, repr=False)
    key_file: str | PathLike[str] | None = None
    allow_open: bool = False
    echo: bool = False  # also return 16-byte datagrams unchanged, each once only
    max_probes_per_s: int = 25_000  # from one source
    engine: EngineChoice = "auto"  # with a key or `echo`, it is always the portable one
    on_event: Callable[[ServerEvent], object] | None = None
    addresses: list[str] = field(init=False, default_factory=list)

    def __post_init__(self) -> None:
        check_range("port", self.port, 0, 65_535)
        check_range("max_probes_per_s", self.max_probes_per_s, 1, MAX_PROBES_PER_S)
        is_open = self.allow_open or (self.key is None and self.key_file is None)
        self._responder = Responder(self.max_probes_per_s, self.echo, is_open)
        self._clock_read_ns = -NS_PER_S
        self.reload_keys()

    def reload_keys(self) -> int:
        """Read the key file again. If it is broken this raises UsageError, and the old keys stay."""
        keys = load_keys(self.key, self.key_file, [0])
        self._responder.set_keys(keys)
        return len(keys)

    def _start(self, stack: AsyncExitStack) -> None:
        self._journal = Journal(self._on_callers_loop(self.on_event))
        stack.push_async_callback(asyncio.sleep, 0)  # delivers the last events
        stack.callback(self._journal.flush)
        bound = bind_port(self.bind, self.port, _HOP_LIMIT, self.interface)
        for sock in bound:
            stack.callback(Listener(sock, self._on_arrival).close)
            sockets.set_probe_headers(sock, _HOP_LIMIT)
            sockets.ask_for_buffers(sock)
            ask_for_envelopes(sock)
            if LINUX and sock.family == socket.AF_INET6:
                sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVHOPLIMIT, 1)
            elif LINUX:
                sock.setsockopt(socket.IPPROTO_IP, _IP_RECVTTL, 1)
        is_plain = not self.echo and self.key is None and self.key_file is None
        self.engine = choose_engine(self.engine if is_plain else "portable").name
        if self.engine == "native":
            self._answer_natively(bound)
        self.port = bound[0].getsockname()[1]
        self.addresses = [show(sock.getsockname()) for sock in bound]

    def _answer_natively(self, bound: list[socket.socket]) -> None:
        from pathgauge.engine.native import NativeReflection

        reflection = NativeReflection(self.max_probes_per_s)

        def answer(sock: socket.socket) -> None:
            self._follow_clock(clock.monotonic_ns())
            for sender, cause, count in reflection.answer(sock, self._responder.estimate):
                for _ in range(count):
                    self._journal.dropped(sender, cause)

        for sock in bound:
            asyncio.get_running_loop().add_reader(sock, answer, sock)  # in place of the listener's

    def _follow_clock(self, now_ns: int) -> None:
        if now_ns - self._clock_read_ns >= NS_PER_S:
            self._clock_read_ns = now_ns
            self._responder.set_clock(read_clock_state())

    def _on_arrival(self, listener: Listener, arrival: Arrival) -> None:
        now_ns, wall_ns, hop_limit = clock.monotonic_ns(), 0, _HOP_LIMIT
        self._follow_clock(now_ns)
        if (items := listener.reply_items(arrival)) is None:
            self._journal.dropped(arrival.source, "bad_destination")
            return
        for level, kind, value in arrival.items:
            if (level, kind) == _STAMP:
                wall_ns = timestamp_ns(value)
            elif (level, kind) in _HOP_LIMITS:
                hop_limit = int.from_bytes(value, sys.byteorder)
            elif (level, kind) in _MARKINGS and (dscp := int.from_bytes(value, sys.byteorder) >> 2):
                items = [*items, (level, kind, (dscp << 2).to_bytes(4, sys.byteorder))]
        answer = self._responder.on_datagram(
            arrival.datagram, arrival.source, hop_limit, wall_ns or clock.wall_ns(), now_ns
        )
        if isinstance(answer, str):
            self._journal.dropped(arrival.source, answer)
        else:
            listener.send(answer.stamped(clock.wall_ns()), items, arrival.source)
