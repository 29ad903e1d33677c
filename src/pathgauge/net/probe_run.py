"""The one runner behind `measure_latency` and `measure_dns`: a plan's streams, side by side."""

import asyncio
import socket
from collections.abc import Callable
from contextlib import suppress
from random import SystemRandom
from typing import Any

from msgspec.structs import replace

from pathgauge.engine.clock import read_clocks
from pathgauge.errors import Failure, PathgaugeError
from pathgauge.net.addresses import Address, show
from pathgauge.net.clock_state import read_clock_state
from pathgauge.net.probe_request import ProbeOptions
from pathgauge.net.probe_socket import open_probe_socket
from pathgauge.net.prober import Prober
from pathgauge.registry import failures
from pathgauge.registry.direction import LossDirection
from pathgauge.registry.entries import Probes
from pathgauge.registry.metrics import doubts, evaluate
from pathgauge.registry.plan import Planned, streams_of
from pathgauge.registry.probing import Codec, Probe, Stream
from pathgauge.registry.results import Calibration, ProbeProgress, ProbeStream
from pathgauge.registry.statistics import calibrate
from pathgauge.registry.streams import Context, optional_s, resolved, summarize_stream
from pathgauge.report import Caveat
from pathgauge.stamp.sender import StampCodec
from pathgauge.units import NS_PER_S

CodecMaker = Callable[[Probes, socket.socket], Codec]
_FAR_SEQUENCE = 0x4000_0000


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
        self._codecs: list[Codec] = []
        self._changed = asyncio.Event()
        self._told_drops = 0

    async def run(
        self, addresses: list[Address], on_sample: Callable[[dict[str, Any]], object] | None = None
    ) -> None:
        """With `on_sample` it runs on until it is cancelled."""
        for address in addresses:
            try:
                await self._run(
                    address, on_sample, on_sample is None or address is not addresses[-1]
                )
                break
            except PathgaugeError as error:
                if error.code not in failures.DEAD_ENDS or address is addresses[-1]:
                    raise

    def take_fields(self) -> dict[str, Any]:
        """The oldest sample of each stream, as the fields of a report."""
        clock, metrics = read_clock_state(), {}
        streams: list[ProbeStream] = []
        warnings: list[Caveat] = []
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
            warnings += doubts([planned.entry for planned in served.values()], stream, probes)
            streams.append(stream)
        drops = sum(prober.local_drops for prober in self._probers)
        if drops > self._told_drops:
            message = f"This host's own socket dropped {drops - self._told_drops} replies: they count as lost."
            warnings.append(Caveat("local_drops", message))
        self._told_drops = drops
        fields: dict[str, Any] = {
            "metrics": [metrics[at] for at in sorted(metrics)],
            "streams": streams,
        }
        if streams:
            fields["started_at"] = min(stream.started_at for stream in streams)
        return fields | {"warnings": list(dict.fromkeys(warnings))}

    @property
    def has_samples(self) -> bool:
        return any(prober.samples for prober in self._probers)

    def _open(self, probes: Probes, address: Address, endless: bool) -> None:
        options = self._options
        sock = self._socket(probes, address)
        codec = self._new_codec(probes, sock)
        count = self.count if probes.schedule == "send_on_receive" else None
        now = read_clocks()
        stream = Stream(probes, codec, SystemRandom(), now, options.duration_s, endless, count)
        ends = sock.getsockname(), address.sockaddr
        source, destination = (end[0] if probes.protocol == "icmp" else show(end) for end in ends)
        self._codecs.append(codec)
        self._probers.append(Prober(sock, stream, self._changed.set))
        self._contexts.append(
            Context(
                probes=probes,
                source=source,
                destination=destination,
                direction=LossDirection(self.stateful),
                authenticated=self.authenticated and probes.protocol == "stamp",
                calibration=self.calibrations.get(probes),
            )
        )

    def _socket(self, probes: Probes, address: Address) -> socket.socket:
        options = self._options
        try:
            return open_probe_socket(probes, address, options.interface, options.source_address)
        except OSError as error:
            raise _as_error(failures.unreachable(probes, str(address), error)) from None

    async def _run(
        self,
        address: Address,
        on_sample: Callable[[dict[str, Any]], object] | None,
        may_give_up: bool,
    ) -> None:
        self._probers, self._contexts, self._codecs = [], [], []
        began_ns, ticks = read_clocks().monotonic_ns, 0
        try:
            for probes in streams_of(self._plan):
                self._open(probes, address, on_sample is not None)
            while True:
                self._changed.clear()
                if may_give_up:
                    self._give_up_on_a_dead_end()
                if all(prober.samples for prober in self._probers):
                    await self._learn_whether_it_counts(address)
                    if on_sample is None:
                        return
                    on_sample(self.take_fields())
                    continue
                elapsed_s = (read_clocks().monotonic_ns - began_ns) / NS_PER_S
                if elapsed_s >= ticks + 1:
                    ticks = int(elapsed_s)
                    self._each_second(ticks, on_sample is None)
                with suppress(TimeoutError):
                    async with asyncio.timeout(ticks + 1 - elapsed_s):
                        await self._changed.wait()
        finally:
            for prober in self._probers:
                prober.close()

    def _give_up_on_a_dead_end(self) -> None:
        """ICMP errors before any reply: a wrong address, rather than a path that loses packets."""
        if any(prober.stream.received for prober in self._probers):
            return
        for prober, context in zip(self._probers, self._contexts, strict=True):
            if prober.error:
                failure = failures.unreachable(context.probes, context.destination, prober.error)
                raise _as_error(failure)

    def _each_second(self, elapsed_s: int, is_bounded: bool) -> None:
        clock = read_clock_state()
        for codec in self._codecs:
            if isinstance(codec, StampCodec):
                codec.set_clock(clock)
        if on_progress := self._options.on_progress:
            streams = [prober.stream for prober in self._probers]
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

    async def _learn_whether_it_counts(self, address: Address) -> None:
        """Replies that only repeat our numbers leave a loss's direction open. One probe with a far
        number, from another port, settles it: a stateless reflector repeats that too.
        """
        for prober, context in zip(self._probers, self._contexts, strict=True):
            probes, direction = prober.samples[0].probes, context.direction
            direction.observe(probes)
            has_loss = any(probe.expired for probe in probes)
            if direction.stateful is None and has_loss and any(each.reflection for each in probes):
                with suppress(PathgaugeError):
                    direction.stateful = await self._counts(context.probes, address, probes)

    async def _counts(self, probes: Probes, address: Address, sent: list[Probe]) -> bool | None:
        patience_s = 0.1 + 2 * max(probe.elapsed_ns or 0 for probe in sent) / NS_PER_S
        few = replace(probes, schedule="periodic", interval_s=0.01, start_window_s=None)
        few = replace(few, timeout_s=min(patience_s, probes.timeout_s))
        sock, finished = self._socket(few, address), asyncio.Event()
        stream = Stream(few, self._new_codec(few, sock), SystemRandom(), read_clocks(), 0.05)
        stream.sent = _FAR_SEQUENCE
        prober = Prober(sock, stream, finished.set)
        try:
            await finished.wait()
        finally:
            prober.close()
        numbers = [each.reflection.number for each in prober.samples[0].probes if each.reflection]
        return max(numbers) < _FAR_SEQUENCE if numbers else None


def _as_error(failure: Failure) -> PathgaugeError:
    return PathgaugeError(failure.code, failure.message, failure.hint)
