"""Probes the hops beside a test's load, to find its bottleneck. No failure here harms the test."""

import asyncio
import socket
from collections.abc import AsyncIterator, Callable
from contextlib import ExitStack, asynccontextmanager, closing, suppress
from random import SystemRandom
from typing import NamedTuple

from pathgauge.base.errors import PathgaugeError
from pathgauge.host.addresses import Address, with_port
from pathgauge.host.system import LINUX
from pathgauge.metrics.trace.bottleneck import IdleHop, idle_hops
from pathgauge.metrics.trace.locator import IDLE_PASSES, Locator, answer_budget
from pathgauge.metrics.trace.places import Place
from pathgauge.metrics.trace.samples import Answer
from pathgauge.metrics.trace.tracer import Tracer
from pathgauge.net.trace.hop_socket import HopSocket, OnAnswer, now_s
from pathgauge.net.trace.tracing import Tracing, send
from pathgauge.protocols.icmp import TRACE_PORT, Unusable

_MAX_MAPPING_S = 1.8  # within a quality test's idle phase
_UNSTEADY_MS = 8  # a cable varies by far less, even with a busy router
_POLL_S = 0.025  # half a feedback interval


class RunningLoad(NamedTuple):
    """A running load's latest feedback."""

    address: Address
    socket: socket.socket
    queue_ms: float
    mbps: float
    packet_bytes: int  # the mean


class Locating:
    """Map the hops while the path is idle. Then follow each load."""

    def __init__(self, interface: str | None, source_address: str | None, home_hops: int) -> None:
        self._route, self._home_hops = (interface, source_address), home_hops
        self._address: Address | None = None
        self._idle: dict[int, IdleHop] = {}
        self._target_hop: int | None = None
        self._budget = answer_budget(now_s())

    @property
    def is_one_link(self) -> bool:
        return self._target_hop == 1

    @property
    def is_home_unsteady(self) -> bool:
        """The delay to a router in the home varied while idle, as it does over a radio link."""
        home = (each for hop, each in self._idle.items() if hop <= self._home_hops)
        return not self.is_one_link and any(each.range_ms >= _UNSTEADY_MS for each in home)

    def _open(self, address: Address, on_answer: OnAnswer) -> HopSocket:
        target = Address(address.family, with_port(address.sockaddr, TRACE_PORT))
        return HopSocket.open(target, on_answer, *self._route)

    async def map(self, address: Address) -> None:
        if address == self._address:
            return
        self._address, self._budget = address, answer_budget(now_s())
        tracing = Tracing(tracer := Tracer(now_s(), None, SystemRandom(), IDLE_PASSES - 1))
        with (
            suppress(OSError, PathgaugeError),  # a timeout is an OSError too
            closing(self._open(address, tracing.on_answer)) as sock,
        ):
            async with asyncio.timeout(_MAX_MAPPING_S):
                await tracing.run(sock)
        tracer.ledger.expire(now_s(), 0)
        self._idle = idle_hops(tracer.hops())
        self._target_hop = tracer.length if tracer.has_reached else None

    @asynccontextmanager
    async def beside(
        self, is_up: bool, read_load: Callable[[], RunningLoad | None]
    ) -> AsyncIterator[Callable[[], Place | None]]:
        """Probes while the block runs the load. It yields a function that gives the result."""
        # Only Linux lets a probe share the load's flow. Elsewhere it counts as one beside it.
        locator = Locator(self._idle, self._target_hop, is_up and LINUX, self._budget)
        task = asyncio.create_task(self._probe(locator, is_up and LINUX, read_load))
        try:
            yield lambda: locator.bottleneck(self._home_hops)
        finally:
            task.cancel()
            await asyncio.wait([task])

    async def _probe(
        self, locator: Locator, is_shared: bool, read_load: Callable[[], RunningLoad | None]
    ) -> None:
        def on_answer(answer: Answer | Unusable) -> None:
            if isinstance(answer, Answer):
                locator.on_answer(answer)

        while not read_load():
            await asyncio.sleep(_POLL_S)
        with suppress(OSError, PathgaugeError), ExitStack() as stack:
            sock = None
            while (load := read_load()) and load.address == self._address:
                for sample in locator.due(now_s(), load.queue_ms, load.mbps, load.packet_bytes):
                    if sock is None:
                        sock = self._open_for(load, is_shared, on_answer)
                        stack.callback(sock.close)
                    send(sock, locator.ledger, sample, locator.probe_bytes)
                await asyncio.sleep(_POLL_S)
                # While errors are asked for, a full queue on this host refuses load, and does not
                # drop it. So the load's socket is borrowed only until the answers have come.
                if is_shared and sock and not locator.ledger.pending:
                    stack.close()
                    sock = None

    def _open_for(self, load: RunningLoad, is_shared: bool, on_answer: OnAnswer) -> HopSocket:
        if is_shared:
            return HopSocket(load.socket.dup(), None, load.address, on_answer, is_shared=True)
        return self._open(load.address, on_answer)
