"""`Reflector`: a STAMP and TWAMP-Light reflector on its sockets."""

import asyncio
import socket
from collections.abc import Callable
from contextlib import AsyncExitStack
from dataclasses import dataclass, field
from os import PathLike

from pathgauge.base.errors import OptionError, check_range
from pathgauge.base.units import NS_PER_S
from pathgauge.engine.choice import EngineChoice, choose_engine
from pathgauge.host import clock, sockets
from pathgauge.host.addresses import show
from pathgauge.host.clock_state import read_clock_state
from pathgauge.keys.key_file import load_keys
from pathgauge.keys.table import Key
from pathgauge.metrics.capacity.server_events import ServerEvent
from pathgauge.net.background import Hosted
from pathgauge.net.journal import Journal
from pathgauge.net.listener import (
    HOP_LIMIT,
    Arrival,
    Listener,
    bind_port,
    marking_items,
    prepare_reflector,
    stamps_of,
)
from pathgauge.protocols.stamp import tlvs
from pathgauge.protocols.stamp.packets import STAMP_PORT, signature
from pathgauge.protocols.stamp.reflector import Responder

MAX_PROBES_PER_S = 1_000_000  # the highest limit that can be set: in effect, no limit
_TWAMP_PORTS = (18_760, 19_960)  # as in perfSONAR's sample configuration, which firewalls know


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
    max_dscp: int = tlvs.MAX_DSCP  # the highest that a probe may ask for its reply
    engine: EngineChoice = "auto"  # with `echo`, it is always the portable one
    on_event: Callable[[ServerEvent], object] | None = None
    twamp: bool = False  # also serve TWAMP-Control, on the TCP port of the same number
    twamp_ports: tuple[int, int] = _TWAMP_PORTS  # the UDP ports of its sessions
    addresses: list[str] = field(init=False, default_factory=list)

    def __post_init__(self) -> None:
        check_range("port", self.port, 0, 65_535)
        check_range("max_probes_per_s", self.max_probes_per_s, 1, MAX_PROBES_PER_S)
        check_range("max_dscp", self.max_dscp, 0, tlvs.MAX_DSCP)
        for port in self.twamp_ports:
            check_range("twamp_ports", port, 1, 65_535)
        if self.twamp_ports[0] > self.twamp_ports[1]:
            raise OptionError("twamp_ports", "ends before it begins", "Give the lower port first.")
        if self.twamp_ports != _TWAMP_PORTS and not self.twamp:
            raise OptionError("twamp_ports", "has no use without TWAMP", "Add --twamp.")
        is_open = self._is_open = self.allow_open or (self.key is None and self.key_file is None)
        self._responder = Responder(self.max_probes_per_s, self.echo, is_open, self.max_dscp)
        self._clock_read_ns = -NS_PER_S
        self.reload_keys()

    def reload_keys(self) -> int:
        """Read the key file again. If it is broken this raises UsageError, and the old keys stay."""
        keys = self._keys = load_keys(self.key, self.key_file, [0])
        self._responder.set_keys(keys)
        return len(keys)

    def _start(self, stack: AsyncExitStack) -> None:
        self._journal = Journal(self._on_callers_loop(self.on_event))
        stack.push_async_callback(asyncio.sleep, 0)  # delivers the last events
        stack.callback(self._journal.flush)
        bound = bind_port(self.bind, self.port, HOP_LIMIT, self.interface)
        for sock in bound:
            stack.callback(Listener(sock, self._on_arrival).close)
            sockets.ask_for_buffers(sock)
            prepare_reflector(sock)
        if self.twamp:
            self._serve_twamp(stack, bound)
        self.port = bound[0].getsockname()[1]
        self.engine = choose_engine("portable" if self.echo else self.engine).name
        if self.engine == "native":
            self._answer_natively(bound)
        self.addresses = [show(sock.getsockname()) for sock in bound]

    def _serve_twamp(self, stack: AsyncExitStack, bound: list[socket.socket]) -> None:
        from pathgauge.net.twamp.server import TwampServer
        from pathgauge.protocols.twamp.server import Offer

        started_ns = clock.wall_ns()
        server = TwampServer(
            offer=lambda: Offer(self._keys, self._is_open, started_ns),
            estimate=self._estimate,
            journal=self._journal,
            ports=self.twamp_ports,
            interface=self.interface,
            max_probes_per_s=self.max_probes_per_s,
        )
        stack.push_async_callback(server.close)
        for sock in bound:
            server.listen(sock.family, sock.getsockname())

    def _answer_natively(self, bound: list[socket.socket]) -> None:
        from pathgauge.engine.native import NativeReflection

        has_keys = self.key is not None or self.key_file is not None
        signer = (self._responder.find_secret, signature, tlvs.signature) if has_keys else None
        reflection = NativeReflection(
            self.max_probes_per_s, self.port, self.max_dscp, self._is_open, signer
        )

        def answer(sock: socket.socket) -> None:
            for sender, cause, count in reflection.answer(sock, self._estimate()):
                for _ in range(count):
                    self._journal.dropped(sender, cause)

        for sock in bound:
            asyncio.get_running_loop().add_reader(sock, answer, sock)  # in place of the listener's

    def _estimate(self) -> int:
        if (now_ns := clock.monotonic_ns()) - self._clock_read_ns >= NS_PER_S:
            self._clock_read_ns = now_ns
            self._responder.set_clock(read_clock_state())
        return self._responder.estimate

    def _on_arrival(self, listener: Listener, arrival: Arrival) -> None:
        self._estimate()
        if (items := listener.reply_items(arrival)) is None:
            self._journal.dropped(arrival.source, "bad_destination")
            return
        wall_ns, hop_limit, marking = stamps_of(arrival)
        answer = self._responder.on_datagram(
            arrival.datagram,
            arrival.source,
            hop_limit,
            wall_ns,
            clock.monotonic_ns(),
            listener.destination(arrival),
            marking,
        )
        if isinstance(answer, str):
            self._journal.dropped(arrival.source, answer)
        else:
            items = items + marking_items(listener.socket.family, answer.traffic_class)
            listener.send(answer.stamped(clock.wall_ns()), items, arrival.source)
