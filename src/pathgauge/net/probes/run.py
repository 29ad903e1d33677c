"""Runs the streams of a plan side by side, for `measure_latency` and `measure_dns`."""

import asyncio
import socket
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing, suppress
from functools import partial
from random import SystemRandom

from pathgauge.base.errors import PathgaugeError, as_error
from pathgauge.base.units import NS_PER_S
from pathgauge.host.addresses import show
from pathgauge.host.clock import monotonic_ns, read_clocks
from pathgauge.host.clock_state import read_clock_state
from pathgauge.host.socket_drops import DropCauses
from pathgauge.metrics.probes import failures, findings
from pathgauge.metrics.probes.direction import LossDirection
from pathgauge.metrics.probes.entries import Probes
from pathgauge.metrics.probes.findings import Findings
from pathgauge.metrics.probes.plan import Planned, streams_of
from pathgauge.metrics.probes.probing import Codec, StreamSampler
from pathgauge.metrics.probes.results import Calibration, ProbeProgress
from pathgauge.metrics.probes.statistics import calibrate
from pathgauge.metrics.probes.streams import Context, optional_s, resolved
from pathgauge.net.probes.path import AddressFinder, CodecMaker, ProbePath
from pathgauge.net.probes.probe_socket import open_probe_socket
from pathgauge.net.probes.prober import Prober, is_silent
from pathgauge.net.probes.questions import Questioner
from pathgauge.net.probes.request import ProbeOptions
from pathgauge.net.probes.sessions import SessionKeeper, session_ends
from pathgauge.net.probes.stateful import settle_direction
from pathgauge.net.twamp.client import TrialConnection, TwampClient
from pathgauge.protocols.stamp.sender import StampCodec
from pathgauge.protocols.twamp.packets import TwampCodec

OnSample = Callable[[Findings], object] | None

_ADDRESS_MARGIN_S = 0.2  # added to twice the round trip, to allow for scheduling delay


class ProbeRun:
    def __init__(
        self,
        options: ProbeOptions,
        plan: list[Planned],
        new_codec: CodecMaker,
        *,
        count: int | None = None,  # of send-on-receive probes, in place of the duration
        stateful: bool | None = None,
        secret: bytes | None = None,  # of the STAMP streams
        is_calibration: bool = False,
    ) -> None:
        self._options = options
        self._plan = plan
        self._new_codec = new_codec
        self._count = count
        self._stateful = stateful
        self._secret = secret
        self.public_address: str | None = None
        self._may_tell_address = not is_calibration
        self._is_calibration = is_calibration
        self._probers: list[Prober] = []
        self._contexts: list[Context] = []
        self._changed = asyncio.Event()
        self._reported_drops = 0
        self._keeper: SessionKeeper | None = None

    async def run(
        self,
        find: AddressFinder,
        on_sample: OnSample = None,
        twamp: TwampClient | None = None,
        calibrations: Mapping[Probes, Calibration | None] | None = None,
    ) -> None:
        """With `on_sample` it runs on until it is cancelled. `twamp` sets up TWAMP's streams."""
        streams = streams_of(self._plan)
        # Choose the address by a UDP stream if there is one: ICMP does not show that the service
        # runs.
        trial = min(streams, key=lambda each: each.protocol == "icmp")
        twamp = twamp if trial.protocol == "twamp" else None
        new_trial = partial(TrialConnection, twamp) if twamp else None
        self._path = ProbePath(self._options, trial, self._new_codec, find, new_trial)
        address = await self._path.choose(must_answer=on_sample is None)
        self._drop_causes = DropCauses(address.family)
        tasks = [
            asyncio.create_task(self._path.follow(lambda: is_silent(self._probers), self._move))
        ]
        try:
            await self._open_all(streams, on_sample is not None, twamp)
            for context in self._contexts:
                context.calibration = (calibrations or {}).get(context.probes)
            if self._keeper:
                keeping = self._keeper.keep(
                    self._twamp_probers, lambda: self._path.address, on_sample is not None
                )
                tasks.append(asyncio.create_task(keeping))
            await self._run(on_sample)
        finally:
            for task in tasks:
                task.cancel()
            for prober in self._probers:
                prober.close()
            if self._keeper:
                self._keeper.sessions.stop()
            await asyncio.wait(tasks)

    async def _open_all(
        self, streams: list[Probes], endless: bool, twamp: TwampClient | None
    ) -> None:
        opened: dict[Probes, socket.socket] = {}
        codecs: dict[Probes, Codec] = {}
        with ExitStack() as on_error:
            for probes in streams:
                joins_port = any(each.source_port for each in opened)
                opened[probes] = on_error.enter_context(self._socket(probes, joins_port))
            if twamp:
                own = [each for each in opened.items() if each[0].protocol == "twamp"]
                self._keeper = SessionKeeper(twamp, await twamp.start(self._path.address, own))
                codecs = dict(zip(dict(own), self._keeper.sessions.codecs, strict=True))
            on_error.pop_all()
        for probes, sock in opened.items():
            self._open(probes, sock, codecs.get(probes) or self._new_codec(probes, sock), endless)
        sharing = [each for each in self._probers if each.stream.probes.source_port]
        for prober in sharing:
            prober.siblings = [each for each in sharing if each is not prober]

    def take_findings(self) -> Findings:
        """Of the oldest sample of each stream."""
        pairs = zip(self._probers, self._contexts, strict=True)
        samples = [(each.samples.popleft(), context) for each, context in pairs if each.samples]
        if self._is_calibration:
            for sample, context in samples:
                context.calibration = calibrate([each.round_trip_ns for each in resolved(sample)])
        found = findings.find(self._plan, samples, read_clock_state(), self._options.raw)
        drops = sum(prober.socket_drops for prober in self._probers)
        if drops > self._reported_drops:
            [(overflows, damaged)] = self._drop_causes.split(drops - self._reported_drops)
            found.warnings.extend(findings.drop_warnings(overflows, damaged))
        self._reported_drops = drops
        return found

    @property
    def has_samples(self) -> bool:
        return any(prober.samples for prober in self._probers)

    @property
    def _twamp_probers(self) -> list[Prober]:
        return [each for each in self._probers if each.stream.probes.protocol == "twamp"]

    def _open(self, probes: Probes, sock: socket.socket, codec: Codec, endless: bool) -> None:
        mode = self._keeper.sessions.mode if self._keeper and probes.protocol == "twamp" else None
        is_keyed = self._secret is not None and probes.protocol == "stamp"
        count = self._count if probes.schedule == "send_on_receive" else None
        duration_s = self._options.duration_s
        stream = StreamSampler(
            probes, codec, SystemRandom(), read_clocks(), duration_s, endless, count
        )
        source, destination = self._ends(probes, sock)
        self._probers.append(Prober(sock, stream, self._changed.set))
        self._contexts.append(
            Context(
                probes=probes,
                source=source,
                destination=destination,
                direction=LossDirection(self._stateful is not False if mode else self._stateful),
                authenticated=is_keyed or mode in ("authenticated", "encrypted"),
                twamp_mode=mode,
            )
        )

    def _ends(self, probes: Probes, sock: socket.socket) -> tuple[str, str]:
        if probes.protocol == "twamp":
            return session_ends(sock)
        own, far = sock.getsockname(), self._path.address.sockaddr
        return (own[0], far[0]) if probes.protocol == "icmp" else (show(own), show(far))

    def _socket(self, probes: Probes, joins_port: bool = False) -> socket.socket:
        options, address = self._options, self._path.address
        try:
            route = options.interface, options.source_address
            return open_probe_socket(probes, address, *route, joins_port)
        except OSError as error:
            raise as_error(failures.unreachable(probes, str(address), error)) from None

    def _move(self, change: str, reopen: bool) -> bool:
        """Record an address change. Sequence numbers and windows continue on the new sockets."""
        for prober in self._probers:
            prober.stream.on_change(change)
        if not reopen:
            return False
        for prober in self._probers:
            probes = prober.stream.probes
            try:
                sock = prober.reopen(partial(self._socket, probes, bool(prober.siblings)))
            except PathgaugeError:
                return False
            codec = self._new_codec(probes, sock) if probes.protocol == "icmp" else None
            prober.stream.move(self._ends(probes, sock), codec)
        if self._keeper:
            self._keeper.note_move()
        return True

    async def _run(self, on_sample: OnSample) -> None:
        began_ns, ticks = monotonic_ns(), 0
        while True:
            self._changed.clear()
            if on_sample is None:
                self._fail_if_unreachable()
            if all(prober.samples for prober in self._probers):
                for prober, context in zip(self._probers, self._contexts, strict=True):
                    sent = prober.samples[0].probes
                    await settle_direction(context, sent, self._socket, self._new_codec)
                await self._ask_for_address()
                if on_sample is None:
                    return
                on_sample(self.take_findings())
                continue
            elapsed_s = (monotonic_ns() - began_ns) / NS_PER_S
            if elapsed_s >= ticks + 1:
                ticks = int(elapsed_s)
                self._each_second(ticks, on_sample is None)
            with suppress(TimeoutError):
                async with asyncio.timeout(ticks + 1 - elapsed_s):
                    await self._changed.wait()

    async def _ask_for_address(self) -> None:
        """By a side probe after each sample, since the registry fixes the measured probes."""
        self.public_address = None
        streams = [each.stream for each in self._probers if each.stream.probes.protocol == "stamp"]
        latest = next((each.latest for each in streams if each.latest), None)
        if latest is None or not self._may_tell_address:
            return
        route = self._options.interface, self._options.source_address
        with (
            suppress(OSError, PathgaugeError),
            closing(Questioner(self._path.address, self._secret, *route)) as questioner,
        ):
            # As large as a measured probe, so that a filter by size treats both alike.
            questioner.ask_for_address(min(each.probes.payload_bytes or 0 for each in streams))
            await questioner.wait(_ADDRESS_MARGIN_S + 2 * (latest.round_trip_ns or 0) / NS_PER_S)
            self.public_address = questioner.public_address
            self._may_tell_address = bool(self.public_address) or not questioner.answered.is_set()

    def _fail_if_unreachable(self) -> None:
        """An ICMP error before any reply means a wrong address, not a lossy path."""
        failure = self._keeper.sessions.failure if self._keeper else None
        if failure and is_silent(self._twamp_probers):
            raise as_error(failure)
        if any(prober.stream.received for prober in self._probers):
            return
        for prober, context in zip(self._probers, self._contexts, strict=True):
            if prober.error:
                failure = failures.unreachable(context.probes, context.destination, prober.error)
                raise as_error(failure)

    def _each_second(self, elapsed_s: int, is_bounded: bool) -> None:
        clock, streams = read_clock_state(), [prober.stream for prober in self._probers]
        for stream in streams:
            if isinstance(stream.codec, StampCodec | TwampCodec):
                stream.codec.set_clock(clock)
        if on_progress := self._options.on_progress:
            latest = next((stream.latest for stream in streams if stream.latest), None)
            on_progress(
                ProbeProgress(
                    elapsed_s=elapsed_s,
                    planned_s=self._options.duration_s if is_bounded else None,
                    sent=sum(stream.sent for stream in streams),
                    received=sum(stream.received for stream in streams),
                    lost=sum(stream.lost for stream in streams),
                    round_trip_s=optional_s(latest.round_trip_ns) if latest else None,
                )
            )
