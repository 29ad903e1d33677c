"""Checks marks and sizes on the way to any host, by what its ICMP messages and the routers' say."""

import asyncio
from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial

from pathgauge.host import sockets
from pathgauge.metrics.trace.marks import MarkTrial
from pathgauge.metrics.trace.marks_mtu import MtuSearch, SizeTrial
from pathgauge.metrics.trace.samples import Answer
from pathgauge.net.trace.hop_socket import HopSocket, OnAnswer
from pathgauge.protocols.icmp import Unusable

# From a handler, and whether it needs the quoted headers.
SocketOpener = Callable[[OnAnswer, bool], HopSocket]

_ROUND_S = 1.05  # the trace has used up each router's burst, which leaves an answer a second
_MARK_PASSES, _MAX_SIZE_ROUNDS = 3, 24
_GAP_S = 0.002  # between probes: no burst, and no overtaking
_ANY_HOP = 64


class HopChecks:
    def __init__(self, open_socket: SocketOpener, wait_s: float, has_reached: bool) -> None:
        self._has_reached = has_reached
        self._open_socket, self._wait_s = open_socket, wait_s
        self._takers: list[Callable[[Answer], object]] = []  # by serial number
        self._due_s = asyncio.get_running_loop().time() + _ROUND_S

    def _on_answer(self, answer: Answer | Unusable) -> None:
        if isinstance(answer, str) or answer.serial not in range(len(self._takers)):
            return
        if answer.kind != "arrived" or answer.is_from_target or self._has_reached:
            self._takers[answer.serial or 0](answer)

    async def _round(
        self, sock: HopSocket, probes: list[tuple[int, int, Callable[[Answer], object]]]
    ) -> None:
        loop = asyncio.get_running_loop()
        await asyncio.sleep(self._due_s - loop.time())
        for hop, packet_bytes, take in probes:
            self._takers.append(take)
            with suppress(OSError):  # as if it were lost on the way
                sock.send(hop, len(self._takers) - 1, packet_bytes)
            await asyncio.sleep(_GAP_S)
        self._due_s = loop.time() + _ROUND_S
        await asyncio.sleep(self._wait_s)

    async def try_marks(self, trials: list[MarkTrial], hops: list[int]) -> None:
        """Raises PathgaugeError if this user may not open a raw socket."""
        with closing(self._open_socket(self._on_answer, True)) as sock:
            for trial in trials * _MARK_PASSES:
                first, last = trial.span or (max(trial.quoted, default=0), _ANY_HOP)
                if missing := [hop for hop in hops if first < hop < last]:
                    sockets.set_traffic_class(sock.sender, trial.mark.traffic_class)
                    await self._round(sock, [(e, 0, partial(_on_quote, trial, e)) for e in missing])

    async def search(self, search: MtuSearch) -> None:
        with closing(self._open_socket(self._on_answer, False)) as sock:
            sockets.ignore_path_mtu(sock.sender)
            for _ in range(_MAX_SIZE_ROUNDS):
                probes = search.next_round()
                await self._round(
                    sock, [(_ANY_HOP, e.packet_bytes, partial(_on_size, search, e)) for e in probes]
                )
                if search.is_done:
                    return


def _on_quote(trial: MarkTrial, hop: int, answer: Answer) -> None:
    if answer.quoted_class is not None and answer.kind in ("expired", "arrived"):
        trial.quoted.setdefault(hop, []).append(answer.quoted_class)
        if answer.kind == "arrived":
            trial.arrived.append(answer.quoted_class)


def _on_size(search: MtuSearch, trial: SizeTrial, answer: Answer) -> None:
    trial.passed |= answer.kind == "arrived"
    if answer.mtu_bytes:
        search.reporters[answer.mtu_bytes] = answer.address
