"""Keeps a run of probes on addresses that work: at its start, and whenever replies stop."""

import asyncio
import socket
from collections.abc import Awaitable, Callable
from contextlib import ExitStack, suppress
from functools import partial
from random import SystemRandom
from typing import NamedTuple, Protocol

from msgspec.structs import replace

from pathgauge.base.errors import PathgaugeError, as_error
from pathgauge.base.fallback import HEAD_START_S, STAGGER_S, Fallback
from pathgauge.base.units import to_ns
from pathgauge.host import sockets
from pathgauge.host.addresses import Address
from pathgauge.host.clock import monotonic_ns, read_clocks
from pathgauge.metrics.probes import failures
from pathgauge.metrics.probes.entries import Probes
from pathgauge.metrics.probes.probing import Codec, StreamSampler
from pathgauge.net.probes.probe_socket import open_probe_socket
from pathgauge.net.probes.prober import Prober
from pathgauge.net.probes.request import ProbeOptions

CodecMaker = Callable[[Probes, socket.socket], Codec]
# Gets what changed, and whether to open new sockets. Returns whether those are open.
Mover = Callable[[str, bool], bool]
AddressFinder = Callable[[], Awaitable[list[Address]]]

# Trial probes test whether an address answers. They are not part of any result.
_TRIAL_INTERVAL_S = 0.1  # several probes for each address, so that one loss does not decide
_TRIAL_S = 2.0  # the wait after the last address is tried: longer than a satellite's round trip
_POLL_S = 0.01  # for trial replies: adds little to the start of a run
_CHECK_S = 0.2  # between checks for missing replies: short, so that few probes are lost
# While replies are missing, the name is looked up every half window. These limits spare the
# resolver in short windows, and keep recovery quick in long ones.
_LOOK_UP_RANGE_S = (0.5, 10.0)


class Trial(Protocol):
    """Shows whether one address answers."""

    @property
    def has_answer(self) -> bool: ...

    @property
    def error(self) -> OSError | None: ...

    @property
    def sent(self) -> int: ...

    def close(self) -> None: ...


class LocalEnd(NamedTuple):
    address: str
    interface_index: int | None  # only of an interface that the user named


class ProbePath:
    def __init__(
        self,
        options: ProbeOptions,
        probes: Probes,
        new_codec: CodecMaker,
        find: AddressFinder,
        new_trial: Callable[[Address], Trial] | None = None,
    ) -> None:
        """`probes` is the kind of probe by which an address is judged, unless `new_trial` is given."""
        self._new_trial = new_trial or self._try
        self._options = options
        self._trial = replace(
            probes,
            schedule="periodic",
            interval_s=_TRIAL_INTERVAL_S,
            start_window_s=None,
            source_port=None,
        )
        self._new_codec = new_codec
        self._find = find

    async def choose(self, must_answer: bool) -> Address:
        """The first address that answers.

        If none does, the run goes ahead and measures the loss.
        """
        addresses = await self._find()
        self.address = addresses[0]
        if len(addresses) > 1:
            fallback = await self._race(addresses)
            self.address = addresses[fallback.index]
            if fallback.is_dead_end(fallback.index) and must_answer:
                raise as_error(fallback.failure)
        self._local_end = self._find_local_end()
        return self.address

    async def follow(self, is_silent: Callable[[], bool], move: Mover) -> None:
        """Runs until it is cancelled."""
        await asyncio.gather(
            self._follow_local_end(is_silent, move), self._follow_remote_end(is_silent, move)
        )

    async def _follow_local_end(self, is_silent: Callable[[], bool], move: Mover) -> None:
        while True:
            await asyncio.sleep(_CHECK_S)
            if not is_silent():
                continue
            before, now = self._local_end, self._find_local_end()
            if now is None:
                lost = f"its address {before.address}, or " if before else ""
                move(f"This host has lost {lost}its route to {self.address.sockaddr[0]}.", False)
            elif now != before:
                self._local_end = now if move(self._describe(before, now), True) else None

    def _describe(self, before: LocalEnd | None, now: LocalEnd) -> str:
        if before is None:
            return f"This host now sends from {now.address}."
        if before.address == now.address:
            return f"This host's interface {self._options.interface} was re-created."
        return f"This host's address changed from {before.address} to {now.address}."

    async def _follow_remote_end(self, is_silent: Callable[[], bool], move: Mover) -> None:
        least_s, most_s = _LOOK_UP_RANGE_S
        while True:
            await asyncio.sleep(_CHECK_S)
            if not is_silent():
                continue
            with suppress(PathgaugeError):  # the resolver may be behind the same outage
                if (found := await self._other_address()) and is_silent():
                    old, new = self.address.sockaddr[0], found.sockaddr[0]
                    self.address = found
                    has_moved = move(f"The far end's address changed from {old} to {new}.", True)
                    self._local_end = self._find_local_end() if has_moved else None
            await asyncio.sleep(max(least_s, min(self._options.duration_s / 2, most_s)) - _CHECK_S)

    async def _other_address(self) -> Address | None:
        addresses = await self._find()
        others = [each for each in addresses if each != self.address]
        if not others or len(addresses) == 1:
            return others[0] if others else None
        fallback = await self._race(others)
        if fallback.index in fallback.failures:
            return None
        await asyncio.sleep(_CHECK_S)  # if an outage has just ended, the old address answers too
        return others[fallback.index]

    def _find_local_end(self) -> LocalEnd | None:
        """Where a new socket would send from. Connecting one sends nothing."""
        interface, source_address = self._options.interface, self._options.source_address
        with (
            suppress(OSError, PathgaugeError),
            socket.socket(self.address.family, socket.SOCK_DGRAM) as sock,
        ):
            sockets.bind_interface(sock, interface)
            sockets.bind_source(sock, source_address)
            sock.connect(self.address.sockaddr)
            index = None if interface is None else socket.if_nametoindex(interface)
            return LocalEnd(sock.getsockname()[0], index)
        return None

    async def _race(self, addresses: list[Address]) -> Fallback:
        """Try the addresses side by side.

        The index of the result is the address that answered, or else the one with the most useful
        failure.
        """
        fallback, probers = Fallback(len(addresses)), dict[int, Trial]()
        started, next_ns = 0, 0
        unreachable = partial(failures.unreachable, self._trial)
        with ExitStack() as stack:
            while True:
                for index, prober in probers.items():
                    if prober.has_answer:
                        fallback.index = index
                        fallback.failures.pop(index, None)
                        return fallback
                    if prober.error:
                        fallback.failures[index] = unreachable(str(addresses[index]), prober.error)
                if len(fallback.failures) < started and monotonic_ns() < next_ns:
                    await asyncio.sleep(_POLL_S)
                    continue
                if started == len(addresses):
                    break
                try:
                    probers[started] = self._new_trial(addresses[started])
                    stack.callback(probers[started].close)
                except OSError as error:
                    fallback.failures[started] = unreachable(str(addresses[started]), error)
                started += 1
                wait_s = HEAD_START_S if started == 1 else STAGGER_S
                next_ns = monotonic_ns() + to_ns(_TRIAL_S if started == len(addresses) else wait_s)
        for index, prober in probers.items():
            silence = failures.no_answer(self._trial, str(addresses[index]), prober.sent)
            fallback.failures.setdefault(index, silence)
        fallback.index = fallback.most_useful_index
        return fallback

    def _try(self, address: Address) -> Prober:
        options, trial = self._options, self._trial
        sock = open_probe_socket(trial, address, options.interface, options.source_address)
        codec = self._new_codec(trial, sock)
        stream = StreamSampler(trial, codec, SystemRandom(), read_clocks(), _TRIAL_S, endless=True)
        return Prober(sock, stream, lambda: None)
