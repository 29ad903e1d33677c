"""Runs a quality test: a flow of probes throughout, while each direction is loaded in turn."""

import asyncio
from contextlib import suppress
from os import fsencode
from statistics import median

from msgspec.structs import replace

from pathgauge.base.caveats import Caveat
from pathgauge.base.errors import Failure, as_error
from pathgauge.base.units import NS_PER_S, to_mbps, to_ns
from pathgauge.host.addresses import Address, resolve, shuffled, split_target
from pathgauge.host.clock import monotonic_ns, read_clocks
from pathgauge.host.interfaces import interfaces_towards
from pathgauge.host.turn import turn_on
from pathgauge.metrics.capacity.conditions import STATUS_PAYLOAD_BYTES
from pathgauge.metrics.capacity.filling import BOUND_MS
from pathgauge.metrics.capacity.load import LOAD_HEADER_BYTES
from pathgauge.metrics.capacity.settings import DIRECTIONS, Direction
from pathgauge.metrics.quality import phases
from pathgauge.metrics.quality.phases import DelaySample, Load, round_trips_ms
from pathgauge.metrics.quality.results import (
    PhaseName,
    QualityMethod,
    QualityPhase,
    QualityPoint,
    QualityProgress,
)
from pathgauge.net.capacity.client_test import ClientTest
from pathgauge.net.capacity.meter import Meter
from pathgauge.net.quality.flows import Flows
from pathgauge.net.quality.request import QualityRequest
from pathgauge.net.tasks import task_group
from pathgauge.net.trace.locating import Locating, RunningLoad
from pathgauge.protocols.udpstp.client.probe_connection import PROBES_PER_S
from pathgauge.protocols.udpstp.messages import CONTROL_PORT

_LOADED: dict[PhaseName, tuple[Direction, ...]] = {
    "down": ("down",),
    "up": ("up",),
    "both": DIRECTIONS,
}
_IDLE_S = 2.0  # 100 samples
_START_AND_END_S = 0.7  # kept back for the program's start, and for its last exchange
_PHASE_OVERHEAD_S, _PHASE_ROUND_TRIPS = 1.1, 4  # to start a load, stop it, and drain its queue
_LEAST_PHASE_S = 2
_MAX_DRAIN_S = 1.0  # after the load has ended: more than the bound
_DRAINED_MS = 5  # above the idle 95th percentile
_POLL_S = 0.02
_POINTS = 75  # one for each column of a terminal

_TOO_FEW = Failure(
    "no_samples",
    "Too few probes were answered to give the delay in one of the phases.",
    "The path loses most packets, or stalls. `pathgauge latency` measures the loss.",
)


class QualityRun:
    def __init__(self, request: QualityRequest) -> None:
        self._request = request
        self._began_ns = monotonic_ns()
        self._target = split_target(request.host, CONTROL_PORT)
        self._phase: PhaseName | None = None
        self._idle: list[DelaySample] = []
        self._locating = Locating(request.interface, request.source_address, request.home_hops)
        self.flows = Flows(request)
        self.meter: Meter | None = None  # once the first probe is answered
        self.warnings: list[Caveat] = []
        self.phases: list[QualityPhase] = []
        self.points: list[QualityPoint] = []

    async def run(self) -> None:
        request = self._request
        route = request.interface, request.source_address
        addresses = shuffled(await resolve(*self._target, request.ip_version, *route))
        waits_from_ns = monotonic_ns()
        async with turn_on(interfaces_towards(addresses, *route), request.on_wait):
            self._began_ns += monotonic_ns() - waits_from_ns
            async with task_group() as group:
                beside = group.create_task(self._probe(addresses)), group.create_task(self._draw())
                await self._run_phases()
                for task in beside:
                    task.cancel()

    def method(self) -> QualityMethod:
        assert self.flows.probe
        record, path = self.flows.probe.records[0], self._request.requirements
        return QualityMethod(
            requirements="built-in" if path is None else fsencode(path).decode(errors="replace"),
            client=record.client,
            server=record.server,
            up_probes_per_s=PROBES_PER_S,
            up_probe_bytes=LOAD_HEADER_BYTES + record.header_bytes,
            down_probes_per_s=1000 // record.settings.feedback_interval_ms,
            down_probe_bytes=STATUS_PAYLOAD_BYTES + record.header_bytes,
            bound_ms=BOUND_MS,
        )

    async def _probe(self, addresses: list[Address]) -> None:
        await self.flows.run_probes(addresses)
        raise as_error(_TOO_FEW)  # the phases have not ended in all that time

    async def _run_phases(self) -> None:
        while not (self.flows.probe and self.flows.samples()):
            await asyncio.sleep(_POLL_S)
        self.meter, self._phase = self.flows.probe.meter, "idle"
        address = self.flows.probe.client.peers[0].address
        await asyncio.gather(asyncio.sleep(_IDLE_S), self._locating.map(address))
        self._idle = self.flows.samples()
        self._keep("idle", self._idle, {})
        for done, (name, directions) in enumerate(_LOADED.items()):
            if done:
                await self._drain()
            await self._load(name, directions, self._phase_s(len(_LOADED) - done))

    def _phase_s(self, phases_left: int) -> int:
        left_s = self._request.duration_s - (monotonic_ns() - self._began_ns) / NS_PER_S
        round_trip_s = self.phases[0].round_trip_ms.p50 / 1000
        overhead_s = _PHASE_OVERHEAD_S + _PHASE_ROUND_TRIPS * round_trip_s
        return max(_LEAST_PHASE_S, int((left_s - _START_AND_END_S) / phases_left - overhead_s))

    async def _load(
        self, name: PhaseName, directions: tuple[Direction, ...], length_s: int
    ) -> None:
        self._phase = name
        first = len(self.flows.loads)

        def read_load() -> RunningLoad | None:
            # With both directions loaded, a hop's delay does not say which queue it is behind.
            begun = self.flows.loads[first:] if len(directions) == 1 else []
            return begun[0].test.load() if begun else None

        async with (
            self._locating.beside(name == "up", read_load) as bottleneck,
            task_group() as group,
        ):
            tasks = [group.create_task(self.flows.run_load(way, length_s)) for way in directions]
        records = [task.result() for task in tasks]
        self._phase, ramp_s = None, phases.ramp_s(self._idle, length_s)
        started_ns = [
            (each.started_wall_ns or 0) - read_clocks().wall_offset_ns for each in records
        ]
        samples = self.flows.samples(max(started_ns) + to_ns(ramp_s))
        samples = [each for each in samples if each.arrival_ns <= min(started_ns) + to_ns(length_s)]
        loads = {way: Load(each, ramp_s) for way, each in zip(directions, records, strict=True)}
        self._keep(name, samples, loads)
        self.phases[-1] = replace(self.phases[-1], bottleneck=bottleneck())
        for way, load in loads.items():
            if cause := load.why_not_full():
                message = (
                    f"The {way}stream load did not fill the line, because {cause}. "
                    "The line may be faster, and may add more delay, than the figures show."
                )
                self.warnings.append(Caveat("not_filled", message))

    def _keep(
        self, name: PhaseName, samples: list[DelaySample], loads: dict[Direction, Load]
    ) -> None:
        if not phases.has_enough(samples):
            raise as_error(_TOO_FEW)
        method = self.method()
        probe_mbps: dict[Direction, float] = {
            "down": to_mbps(method.down_probe_bytes * method.down_probes_per_s, NS_PER_S),
            "up": to_mbps(method.up_probe_bytes * method.up_probes_per_s, NS_PER_S),
        }
        self.phases.append(
            phases.summarize_phase(name, samples, self._idle, loads, probe_mbps, self._began_ns)
        )

    async def _drain(self) -> None:
        ended_ns, most_ms = monotonic_ns(), self.phases[0].round_trip_ms.p95 + _DRAINED_MS
        with suppress(TimeoutError):
            async with asyncio.timeout(_MAX_DRAIN_S):
                while not any(ms <= most_ms for ms in round_trips_ms(self.flows.samples(ended_ns))):
                    await asyncio.sleep(_POLL_S)

    async def _draw(self) -> None:
        step_ns, seen = to_ns(self._request.duration_s / _POINTS), dict[ClientTest, int]()
        while True:
            await asyncio.sleep((step_ns - (monotonic_ns() - self._began_ns) % step_ns) / NS_PER_S)
            rates_mbps = {}
            for direction, test in self.flows.loads:
                trials = [each for record in test.records for each in record.trials or []]
                new, seen[test] = trials[seen.get(test, 1) :], max(1, len(trials))
                if duration_ns := sum(each.duration_ns for each in new):
                    mbps = to_mbps(sum(each.ip_bytes for each in new), duration_ns)
                    rates_mbps[direction] = round(mbps, 2)
            if not self.flows.samples():
                continue
            recent_ms = round_trips_ms(self.flows.samples(monotonic_ns() - step_ns))
            point = QualityPoint(
                at_s=round((monotonic_ns() - self._began_ns) / NS_PER_S, 2),
                phase=self._phase,
                round_trip_ms=round(median(recent_ms), 1) if recent_ms else None,
                down_mbps=rates_mbps.get("down"),
                up_mbps=rates_mbps.get("up"),
            )
            self.points.append(point)
            if on_progress := self._request.on_progress:
                on_progress(QualityProgress(number=len(self.points), planned=_POINTS, point=point))
