"""Runs the streams of a plan side by side, for `measure_latency` and `measure_dns`."""

import asyncio
import socket
from collections.abc import Callable, Coroutine, Iterator
from contextlib import ExitStack, suppress
from functools import partial
from random import SystemRandom
from typing import Any, TypeVar

from msgspec.structs import replace

from pathgauge.base.errors import Failure, PathgaugeError, as_error
from pathgauge.base.report import Caveat, MeasurementError, checksum_errors
from pathgauge.base.units import NS_PER_S, to_datetime
from pathgauge.host.addresses import show
from pathgauge.host.clock import monotonic_ns, read_clocks
from pathgauge.host.clock_state import read_clock_state
from pathgauge.host.socket_drops import DropCauses
from pathgauge.metrics.probes import failures
from pathgauge.metrics.probes.direction import LossDirection
from pathgauge.metrics.probes.entries import Probes
from pathgauge.metrics.probes.metrics import NO_PROBES, doubts, evaluate
from pathgauge.metrics.probes.plan import Planned, streams_of
from pathgauge.metrics.probes.probing import Codec, Probe, StreamSampler
from pathgauge.metrics.probes.results import Calibration, ProbeProgress, ProbeReport, ProbeStream
from pathgauge.metrics.probes.statistics import calibrate
from pathgauge.metrics.probes.streams import Context, optional_s, resolved, summarize_stream
from pathgauge.net.probes.path import AddressFinder, CodecMaker, ProbePath
from pathgauge.net.probes.probe_socket import open_probe_socket
from pathgauge.net.probes.prober import Prober
from pathgauge.net.probes.request import ProbeOptions
from pathgauge.net.sync_and_async import outcome
from pathgauge.net.twamp.client import Sessions, TrialConnection, TwampClient
from pathgauge.protocols.stamp.sender import StampCodec
from pathgauge.protocols.twamp.packets import TwampCodec

R = TypeVar("R", bound=ProbeReport)
OnSample = Callable[[dict[str, Any]], object] | None
# The probes that check whether a reflector is stateful.
_CHECK_FIRST_SEQUENCE = 0x4000_0000  # far above the count of a new session
_CHECK_INTERVAL_S, _CHECK_DURATION_S = 0.01, 0.05  # five probes, since the path is losing some
_CHECK_MARGIN_S = 0.1  # added to twice the longest round trip, to allow for scheduling delay
_SESSION_CHECK_S = 0.5  # between looks at the control connection, and tries to open another


class ProbeRun:
    def __init__(self, options: ProbeOptions, plan: list[Planned], new_codec: CodecMaker) -> None:
        self.count: int | None = None  # of send-on-receive probes, in place of the duration
        self.stateful: bool | None = None
        self.authenticated = self.is_calibration = False
        self.calibrations: dict[Probes, Calibration | None] = {}
        self._options = options
        self._plan = plan
        self._new_codec = new_codec
        self._probers: list[Prober] = []
        self._contexts: list[Context] = []
        self._changed = asyncio.Event()
        self._reported_drops = 0
        self._sessions: Sessions | None = None
        self._has_moved = False  # since the sessions were set up

    async def run(
        self, find: AddressFinder, on_sample: OnSample = None, twamp: TwampClient | None = None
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
        tasks = [asyncio.create_task(self._path.follow(self._is_silent, self._move))]
        try:
            await self._open_all(streams, on_sample is not None, twamp)
            if twamp:
                tasks.append(asyncio.create_task(self._keep_sessions(twamp, on_sample is not None)))
            await self._run(on_sample)
        finally:
            for task in tasks:
                task.cancel()
            for prober in self._probers:
                prober.close()
            if self._sessions:
                self._sessions.stop()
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
                self._sessions = await twamp.start(self._path.address, own)
                codecs = dict(zip(dict(own), self._sessions.codecs, strict=True))
            on_error.pop_all()
        for probes, sock in opened.items():
            self._open(probes, sock, codecs.get(probes) or self._new_codec(probes, sock), endless)
        sharing = [each for each in self._probers if each.stream.probes.source_port]
        for prober in sharing:
            prober.siblings = [each for each in sharing if each is not prober]

    async def _keep_sessions(self, twamp: TwampClient, endless: bool) -> None:
        """Sets up new sessions after an address change or a long outage.

        A run without an end also does so when the server has ended them.
        """
        own = [each for each in self._probers if each.stream.probes.protocol == "twamp"]
        while self._sessions:
            await asyncio.sleep(_SESSION_CHECK_S)
            is_lost = self._sessions.has_ended and self._is_silent("twamp")
            if not (self._has_moved or (is_lost and (endless or not self._sessions.failure))):
                continue
            for prober in own if self._sessions.failure and not self._has_moved else []:
                prober.stream.on_change(failures.SESSION_LOST)
            with suppress(PathgaugeError, OSError):
                streams = [(each.stream.probes, each.socket) for each in own]
                new = await twamp.start(self._path.address, streams)
                self._sessions.stop()
                self._sessions, self._has_moved = new, False
                for prober, codec, stream in zip(own, new.codecs, streams, strict=True):
                    prober.stream.move(self._ends(*stream), codec)

    def take_fields(self) -> dict[str, Any]:
        """The oldest sample of each stream, as the fields of a report."""
        clock, metrics = read_clock_state(), {}
        streams: list[ProbeStream] = []
        warnings: list[Caveat] = []
        failure: Failure | None = None
        for prober, context in zip(self._probers, self._contexts, strict=True):
            if not prober.samples:
                continue
            sample = prober.samples.popleft()
            probes = resolved(sample)
            if self.is_calibration:
                context.calibration = calibrate([probe.round_trip_ns for probe in probes])
            stream = summarize_stream(sample, context, clock, self._options.raw)
            served = {
                at: each for at, each in enumerate(self._plan) if each.probes == stream.probes
            }
            for at, planned in served.items():
                metrics[at] = evaluate(planned, len(streams), stream, probes)
                if sample.changes and metrics[at].unit != "s":  # the address change caused the loss
                    metrics[at] = replace(metrics[at], reliable=False)
            warnings += map(_address_changed, sample.changes)
            failure = failure or failures.silence(stream, sample)
            warnings += doubts([planned.entry for planned in served.values()], stream, probes)
            streams.append(stream)
        warnings += self._drop_warnings()
        if not any(stream.sent for stream in streams):
            failure = failures.NO_SAMPLES
        fields: dict[str, Any] = {
            "metrics": [metrics[at] for at in sorted(metrics)],
            "streams": streams,
            "error": failure,
        }
        if streams:
            fields["started_at"] = min(stream.started_at for stream in streams)
        return fields | {"warnings": list(dict.fromkeys(warnings))}

    @property
    def has_samples(self) -> bool:
        return any(prober.samples for prober in self._probers)

    def _drop_warnings(self) -> Iterator[Caveat]:
        before, self._reported_drops = (
            self._reported_drops,
            sum(e.socket_drops for e in self._probers),
        )
        if self._reported_drops > before:
            [(overflows, damaged)] = self._drop_causes.split(self._reported_drops - before)
            if overflows:
                message = f"This host's own socket dropped {overflows} replies: they count as lost."
                yield Caveat("local_drops", message)
            if damaged:
                yield checksum_errors(damaged)

    def _open(self, probes: Probes, sock: socket.socket, codec: Codec, endless: bool) -> None:
        mode = self._sessions.mode if self._sessions and probes.protocol == "twamp" else None
        is_keyed = self.authenticated and probes.protocol == "stamp"
        count = self.count if probes.schedule == "send_on_receive" else None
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
                direction=LossDirection(self.stateful is not False if mode else self.stateful),
                authenticated=is_keyed or mode in ("authenticated", "encrypted"),
                twamp_mode=mode,
                calibration=self.calibrations.get(probes),
            )
        )

    def _ends(self, probes: Probes, sock: socket.socket) -> tuple[str, str]:
        own, far = sock.getsockname(), self._path.address.sockaddr
        far = sock.getpeername() if probes.protocol == "twamp" else far
        return (own[0], far[0]) if probes.protocol == "icmp" else (show(own), show(far))

    def _socket(self, probes: Probes, joins_port: bool = False) -> socket.socket:
        options, address = self._options, self._path.address
        try:
            route = options.interface, options.source_address
            return open_probe_socket(probes, address, *route, joins_port)
        except OSError as error:
            raise as_error(failures.unreachable(probes, str(address), error)) from None

    def _is_silent(self, protocol: str | None = None) -> bool:
        """One stream has had no reply for a while, and no other shows that the path works."""
        streams = [e.stream for e in self._probers if protocol in (None, e.stream.probes.protocol)]
        silent_since = (stream.silent_since_ns(monotonic_ns()) for stream in streams)
        since_ns = min(filter(None, silent_since), default=0)
        return bool(since_ns) and not any(e.latest and e.latest.sent_ns > since_ns for e in streams)

    def _move(self, change: str, reopen: bool) -> bool:
        """Record an address change. Sequence numbers and windows continue on the new sockets."""
        for prober in self._probers:
            prober.stream.on_change(change)
        for prober in self._probers if reopen else []:
            probes = prober.stream.probes
            try:
                sock = prober.reopen(partial(self._socket, probes, bool(prober.siblings)))
            except PathgaugeError:
                return False
            codec = self._new_codec(probes, sock) if probes.protocol == "icmp" else None
            prober.stream.move(self._ends(probes, sock), codec)
        self._has_moved |= reopen
        return reopen

    async def _run(self, on_sample: OnSample) -> None:
        began_ns, ticks = monotonic_ns(), 0
        while True:
            self._changed.clear()
            if on_sample is None:
                self._fail_if_unreachable()
            if all(prober.samples for prober in self._probers):
                await self._detect_stateful_reflector()
                if on_sample is None:
                    return
                on_sample(self.take_fields())
                continue
            elapsed_s = (monotonic_ns() - began_ns) / NS_PER_S
            if elapsed_s >= ticks + 1:
                ticks = int(elapsed_s)
                self._each_second(ticks, on_sample is None)
            with suppress(TimeoutError):
                async with asyncio.timeout(ticks + 1 - elapsed_s):
                    await self._changed.wait()

    def _fail_if_unreachable(self) -> None:
        """An ICMP error before any reply means a wrong address, not a lossy path."""
        if self._sessions and self._is_silent("twamp") and (failure := self._sessions.failure):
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

    async def _detect_stateful_reflector(self) -> None:
        """Find out whether the reflector counts packets, which gives the direction of a loss.

        So far its sequence numbers may be copies of ours. Send probes with very high numbers from
        another port: only a stateless reflector copies those too.
        """
        for prober, context in zip(self._probers, self._contexts, strict=True):
            probes, direction = prober.samples[0].probes, context.direction
            direction.observe(probes)
            has_loss = any(probe.expired for probe in probes)
            may_check = direction.stateful is None and not context.probes.source_port
            if may_check and has_loss and any(each.reflection for each in probes):
                with suppress(PathgaugeError):
                    direction.stateful = await self._is_stateful(context.probes, probes)

    async def _is_stateful(self, probes: Probes, sent: list[Probe]) -> bool | None:
        timeout_s = _CHECK_MARGIN_S + 2 * max(probe.elapsed_ns or 0 for probe in sent) / NS_PER_S
        check = replace(
            probes, schedule="periodic", interval_s=_CHECK_INTERVAL_S, start_window_s=None
        )
        check = replace(check, timeout_s=min(timeout_s, probes.timeout_s))
        sock, finished = self._socket(check), asyncio.Event()
        codec = self._new_codec(check, sock)
        stream = StreamSampler(check, codec, SystemRandom(), read_clocks(), _CHECK_DURATION_S)
        stream.sent = _CHECK_FIRST_SEQUENCE
        prober = Prober(sock, stream, finished.set)
        try:
            await finished.wait()
        finally:
            prober.close()
        numbers = [each.reflection.number for each in prober.samples[0].probes if each.reflection]
        return max(numbers) < _CHECK_FIRST_SEQUENCE if numbers else None


def _address_changed(change: str) -> Caveat:
    code = "session_lost" if change == failures.SESSION_LOST else "address_changed"
    return Caveat(code, f"{change} The probes sent meanwhile count as lost.")


async def report_on(
    run: ProbeRun,
    work: Callable[[OnSample], Coroutine[Any, Any, None]],
    options: ProbeOptions,
    new_report: Callable[..., R],
    watch: Callable[[R], object] | None,
) -> R:
    """Run the probes and build the report, however the run ends."""
    started_at = to_datetime(read_clocks().wall_ns)

    def report(fields: dict[str, Any], failure: Failure | None = None) -> R:
        failure = failure or fields["error"]
        if failure:  # one cause gets one message
            fields["warnings"] = [each for each in fields["warnings"] if each != NO_PROBES]
        common = {
            "started_at": started_at,
            "note": options.note,
            "masked": options.masked,
            "interface": options.interface,
            "source_address": options.source_address,
        }
        return new_report(ok=failure is None, **common | fields | {"error": failure})

    failure = await outcome(work(watch and (lambda fields: watch(report(fields)))), options.stop)
    fields = run.take_fields()
    while watch and run.has_samples:  # each probe belongs to exactly one summary
        watch(report(fields))
        fields = run.take_fields()
    last = report(fields, failure)
    if last.error:
        raise MeasurementError(last)
    return last
