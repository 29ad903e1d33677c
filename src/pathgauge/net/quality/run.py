"""Runs a quality test: a flow of probes throughout, while each direction is loaded in turn."""

import asyncio
from contextlib import suppress
from os import fsencode
from statistics import median

from pathgauge.base.errors import PathgaugeError
from pathgauge.base.units import NS_PER_S, to_mbps, to_ns
from pathgauge.host.addresses import Address, resolve, shuffled, split_target
from pathgauge.host.clock import monotonic_ns, read_clocks
from pathgauge.host.interfaces import interfaces_towards
from pathgauge.host.turn import turn_on
from pathgauge.metrics.capacity.conditions import STATUS_PAYLOAD_BYTES
from pathgauge.metrics.capacity.filling import BOUND_MS
from pathgauge.metrics.capacity.load import LOAD_HEADER_BYTES
from pathgauge.metrics.capacity.record import FlowRecord
from pathgauge.metrics.capacity.settings import Direction
from pathgauge.metrics.quality.course import MAX_DRAIN_S, MAX_SILENCE_S, SILENCES, Course, Step
from pathgauge.metrics.quality.phases import round_trips_ms
from pathgauge.metrics.quality.results import (
    PhaseName,
    QualityMethod,
    QualityPoint,
    QualityProgress,
)
from pathgauge.metrics.trace.places import Place
from pathgauge.net.capacity.client_test import ClientTest
from pathgauge.net.capacity.meter import Meter
from pathgauge.net.quality.flows import Flows
from pathgauge.net.quality.request import QualityRequest
from pathgauge.net.tasks import task_group
from pathgauge.net.trace.locating import Locating, RunningLoad
from pathgauge.protocols.udpstp.client.probe_connection import PROBES_PER_S
from pathgauge.protocols.udpstp.messages import CONTROL_PORT

_POLL_S = 0.02
_POINTS = 75  # one for each column of a terminal


class QualityRun:
    def __init__(self, request: QualityRequest) -> None:
        self._request = request
        self.course = Course(request.duration_s, monotonic_ns())
        self._target = split_target(request.host, CONTROL_PORT)
        self._phase: PhaseName | None = None
        self.locating = Locating(request.interface, request.source_address, request.home_hops)
        self.flows = Flows(request)
        self.meter: Meter | None = None  # once the first probe is answered
        self.points: list[QualityPoint] = []

    async def run(self) -> None:
        request = self._request
        route = request.interface, request.source_address
        addresses = shuffled(await resolve(*self._target, request.ip_version, *route))
        waits_from_ns = monotonic_ns()
        async with turn_on(interfaces_towards(addresses, *route), request.on_wait):
            self.course.began_ns += monotonic_ns() - waits_from_ns
            async with task_group() as group:
                beside = group.create_task(self._probe(addresses)), group.create_task(self._draw())
                await self._run_phases()
                for task in beside:
                    task.cancel()

    def method(self) -> QualityMethod:
        record, path = self.flows.first_probe.records[0], self._request.requirements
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
        """Until it is cancelled. After a stall, the probes go on over a new connection."""
        lost: PathgaugeError | None = None
        while True:
            try:
                await self.flows.run_probes(addresses)
            except PathgaugeError as error:
                if not (samples := self.flows.samples()):
                    raise
                if error.code == "peer_lost":
                    lost = error
                is_outage = monotonic_ns() - samples[-1].arrival_ns > to_ns(MAX_SILENCE_S)
                if is_outage or error.code not in SILENCES:
                    raise (lost or error) from None

    async def _run_phases(self) -> None:
        await self._until_heard()
        probe = self.flows.first_probe
        self.meter = probe.meter
        while step := self.course.next_step(monotonic_ns()):
            self._phase = step.name
            if step.directions:
                await self._load(step)
            else:
                address = probe.client.peers[0].address
                await asyncio.gather(asyncio.sleep(step.length_s), self.locating.map(address))
                self._keep(step, [], None)
            await self._settle(step)

    async def _until_heard(self) -> None:
        """The flow of probes raises if that takes too long."""
        from_ns = monotonic_ns()
        while not round_trips_ms(self.flows.samples(from_ns)):
            await asyncio.sleep(_POLL_S)

    async def _load(self, step: Step) -> None:
        first = len(self.flows.loads)

        def read_load() -> RunningLoad | None:
            # With both directions loaded, a hop's delay does not say which queue it is behind.
            begun = self.flows.loads[first:] if len(step.directions) == 1 else []
            return begun[0].test.load() if begun else None

        try:
            async with (
                self.locating.beside(step.name == "up", read_load) as bottleneck,
                task_group() as group,
            ):
                loads = (self.flows.run_load(way, step.length_s) for way in step.directions)
                tasks = [group.create_task(each) for each in loads]
        except PathgaugeError as error:
            self.course.on_failure(step, error.failure, self.flows.samples(), monotonic_ns())
        else:
            self._keep(step, [task.result() for task in tasks], bottleneck())

    def _keep(self, step: Step, records: list[FlowRecord], bottleneck: Place | None) -> None:
        method = self.method()
        probe_mbps: dict[Direction, float] = {
            "down": to_mbps(method.down_probe_bytes * method.down_probes_per_s, NS_PER_S),
            "up": to_mbps(method.up_probe_bytes * method.up_probes_per_s, NS_PER_S),
        }
        if bottleneck and bottleneck.segment == "home" and self.locating.is_one_link:
            bottleneck = Place(0, 1, None)  # a tunnel hides the whole line in that one link
        samples = self.flows.samples()
        self.course.on_finished(step, records, samples, probe_mbps, read_clocks(), bottleneck)

    async def _settle(self, step: Step) -> None:
        """Waits until the path carries probes, and the step's queue has drained."""
        self._phase, ended_ns = None, monotonic_ns()
        if self.course.next_step(ended_ns) is None:
            return
        await self._until_heard()
        with suppress(TimeoutError):
            async with asyncio.timeout(MAX_DRAIN_S):
                while step.directions and not self.course.has_drained(self.flows.samples(ended_ns)):
                    await asyncio.sleep(_POLL_S)

    async def _draw(self) -> None:
        step_ns, seen = to_ns(self._request.duration_s / _POINTS), dict[ClientTest, int]()
        while True:
            await asyncio.sleep(
                (step_ns - (monotonic_ns() - self.course.began_ns) % step_ns) / NS_PER_S
            )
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
                at_s=round((monotonic_ns() - self.course.began_ns) / NS_PER_S, 2),
                phase=self._phase,
                round_trip_ms=round(median(recent_ms), 1) if recent_ms else None,
                down_mbps=rates_mbps.get("down"),
                up_mbps=rates_mbps.get("up"),
            )
            self.points.append(point)
            if on_progress := self._request.on_progress:
                on_progress(QualityProgress(number=len(self.points), planned=_POINTS, point=point))
