"""`measure_quality`: a flow of probes runs throughout, while each direction is loaded in turn."""

import asyncio
from collections.abc import Callable, Coroutine
from contextlib import suppress
from os import PathLike, fsencode
from statistics import median
from typing import Any, Literal

from msgspec import Struct

from pathgauge.base.errors import Failure, PathgaugeError, as_error, check_choice, check_range
from pathgauge.base.report import Caveat, MeasurementError, check_note
from pathgauge.base.units import NS_PER_S, to_datetime, to_mbps, to_ns
from pathgauge.engine.choice import EngineChoice, choose_engine
from pathgauge.host.addresses import resolve, shuffled, split_target
from pathgauge.host.clock import monotonic_ns, read_clocks
from pathgauge.host.interfaces import interfaces_towards
from pathgauge.host.turn import turn_on
from pathgauge.keys.key_file import load_keys
from pathgauge.keys.table import Key, key_to_send
from pathgauge.metrics.capacity.analysis.sharing import own_host_sharing
from pathgauge.metrics.capacity.analysis.summary import load_ip_bytes
from pathgauge.metrics.capacity.conditions import STATUS_PAYLOAD_BYTES, interface_warnings
from pathgauge.metrics.capacity.filling import BOUND_MS
from pathgauge.metrics.capacity.load import LOAD_HEADER_BYTES
from pathgauge.metrics.capacity.record import FlowRecord
from pathgauge.metrics.capacity.settings import DIRECTIONS, Direction, Settings
from pathgauge.metrics.quality import phases, scores
from pathgauge.metrics.quality.phases import DelaySample, Load, round_trips_ms
from pathgauge.metrics.quality.requirements import BUILT_IN, read_requirements
from pathgauge.metrics.quality.results import (
    Grade,
    PhaseName,
    QualityMethod,
    QualityPhase,
    QualityPoint,
    QualityProgress,
    QualityReport,
)
from pathgauge.net.capacity.client_setup import Client, Peer
from pathgauge.net.capacity.client_test import ClientTest
from pathgauge.net.capacity.meter import Meter
from pathgauge.net.capacity.request import CapacityRequest
from pathgauge.net.sync_and_async import StopEvent, outcome, sync_and_async
from pathgauge.protocols.udpstp.client.connection import ClientConnection
from pathgauge.protocols.udpstp.client.probe_connection import (
    FEEDBACK_INTERVAL_MS,
    PROBES_PER_S,
    ProbeConnection,
)
from pathgauge.protocols.udpstp.messages import CONTROL_PORT
from pathgauge.protocols.udpstp.server.admission import PROBE_FLOW_MBPS

DURATION_RANGE_S = (15, 110)  # phases of 2 s; and within a default server's longest test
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
_PROBE_OVERTIME_S = 10  # so that the probes outlast a run that is late

_TOO_OLD = Failure(
    "server_too_old",
    "This server cannot send the load of a quality test. It is udpst, or an older pathgauge.",
    "Run `pathgauge serve` of version 0.2.0 or later there. `pathgauge test` works with this one.",
)
_TOO_FEW = Failure(
    "no_samples",
    "Too few probes were answered to give the delay in one of the phases.",
    "The path loses most packets, or stalls. `pathgauge latency` measures the loss.",
)
_NO_ROOM_HINT = "A quality test counts as three tests at one time. "


class _Options(Struct, frozen=True, kw_only=True):
    duration_s: int = 30  # the whole run takes no longer
    requirements: str | PathLike[str] | None = None  # a file, in place of the built-in ones
    min_grade: Grade | None = None
    key: str | Key | None = None
    key_file: str | PathLike[str] | None = None
    key_id: int | None = None
    auth_mode: int = Settings().auth_mode
    max_bandwidth_mbps: int | None = None
    packet_bytes: int | None = None
    timeout_s: float = Settings().timeout_s
    ip_version: Literal[4, 6] | None = None
    source_address: str | None = None
    interface: str | None = None
    engine: EngineChoice = "auto"
    note: str | None = None
    masked: bool = False
    on_progress: Callable[[QualityProgress], object] | None = None
    on_wait: Callable[[], object] | None = None  # called once, if another test has the interface
    stop: StopEvent | None = None


class QualityRequest(_Options, frozen=True):
    host: str

    def __repr__(self) -> str:
        return f"QualityRequest({self.host!r}, ...)"  # never the key

    def __post_init__(self) -> None:
        check_range("duration_s", self.duration_s, *DURATION_RANGE_S, "s")
        check_choice("min_grade", self.min_grade, (None, *scores.GRADES))
        check_note(self.note)
        self.test()

    def test(self, **changes: Any) -> CapacityRequest:
        names = "key key_file key_id auth_mode max_bandwidth_mbps packet_bytes timeout_s ip_version"
        shared = {name: getattr(self, name) for name in f"{names} source_address interface".split()}
        return CapacityRequest(self.host, **shared | changes)


class _Measurement:
    def __init__(self, request: QualityRequest) -> None:
        self._request = request
        self._began_ns = monotonic_ns()
        self._target = split_target(request.host, CONTROL_PORT)
        keys = load_keys(request.key, request.key_file, [request.key_id or 0])
        self._key = key_to_send(keys, request.key_id, read_clocks().unix_s) if keys else None
        self._engine = choose_engine(request.engine)
        self._tests: list[tuple[Direction, ClientTest]] = []  # the first is the probe flow
        self._meter: Meter | None = None
        self._phase: PhaseName | None = None
        self._idle: list[DelaySample] = []
        self._warnings: list[Caveat] = []
        self.phases: list[QualityPhase] = []
        self.points: list[QualityPoint] = []

    async def run(self) -> None:
        request = self._request
        route = request.interface, request.source_address
        self._addresses = shuffled(await resolve(*self._target, request.ip_version, *route))
        waits_from_ns = monotonic_ns()
        async with turn_on(interfaces_towards(self._addresses, *route), request.on_wait):
            self._began_ns += monotonic_ns() - waits_from_ns
            work = self._probe(), self._run_phases(), self._draw()
            await _until_first_ends(*map(asyncio.create_task, work))

    async def _test(
        self, direction: Direction, machine: type[ClientConnection], **changes: Any
    ) -> FlowRecord:
        request = self._request.test(**changes)
        settings = request.settings(self._key)
        peer = Peer(self._addresses, settings)
        test = ClientTest(Client(request, [peer], self._key, self._engine, machine))
        self._tests.append((direction, test))
        await test.run(direction, settings, lambda: bool(_why_unfit(test, settings)))
        if failure := _why_unfit(test, settings) or test.failure:
            hint = _NO_ROOM_HINT * (failure.code == "server_full") + failure.hint
            raise PathgaugeError(failure.code, failure.message, hint)
        return test.records[0]

    async def _probe(self) -> None:
        await self._test(
            "up",
            ProbeConnection,
            duration_s=int(self._request.duration_s) + _PROBE_OVERTIME_S,
            feedback_interval_ms=FEEDBACK_INTERVAL_MS,
            max_bandwidth_mbps=PROBE_FLOW_MBPS,
        )
        raise as_error(_TOO_FEW)  # the phases have not ended in all that time

    def _samples(self, from_ns: int = 0) -> list[DelaySample]:
        machines = self._tests[0][1].machines if self._tests else []
        samples = (
            machines[0].samples if machines and isinstance(machines[0], ProbeConnection) else []
        )
        return [each for each in samples or [] if each.arrival_ns >= from_ns]

    async def _run_phases(self) -> None:
        while not self._samples():
            await asyncio.sleep(_POLL_S)
        # The load must take the address that the probes took.
        self._addresses = [self._tests[0][1].client.peers[0].address]
        self._meter, self._phase = self._tests[0][1].meter, "idle"
        await asyncio.sleep(_IDLE_S)
        self._idle = self._samples()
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
        changes = {"duration_s": length_s, "low_delay_ms": BOUND_MS, "upper_delay_ms": BOUND_MS}
        records = await _all(*(self._test(way, ClientConnection, **changes) for way in directions))
        self._phase, ramp_s = None, phases.ramp_s(self._idle, length_s)
        started_ns = [
            (each.started_wall_ns or 0) - read_clocks().wall_offset_ns for each in records
        ]
        samples = self._samples(max(started_ns) + to_ns(ramp_s))
        samples = [each for each in samples if each.arrival_ns <= min(started_ns) + to_ns(length_s)]
        loads = {way: Load(each, ramp_s) for way, each in zip(directions, records, strict=True)}
        self._keep(name, samples, loads)
        for way, load in loads.items():
            if cause := load.why_not_full():
                message = (
                    f"The {way}stream load did not fill the line, because {cause}. "
                    "The line may be faster, and may add more delay, than the figures show."
                )
                self._warnings.append(Caveat("not_filled", message))

    def _keep(
        self, name: PhaseName, samples: list[DelaySample], loads: dict[Direction, Load]
    ) -> None:
        if not phases.has_enough(samples):
            raise as_error(_TOO_FEW)
        method = self._method()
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
                while not any(ms <= most_ms for ms in round_trips_ms(self._samples(ended_ns))):
                    await asyncio.sleep(_POLL_S)

    async def _draw(self) -> None:
        step_ns, seen = to_ns(self._request.duration_s / _POINTS), dict[ClientTest, int]()
        while True:
            await asyncio.sleep((step_ns - (monotonic_ns() - self._began_ns) % step_ns) / NS_PER_S)
            rates_mbps = {}
            for direction, test in self._tests[1:]:
                trials = [each for record in test.records for each in record.trials or []]
                new, seen[test] = trials[seen.get(test, 1) :], max(1, len(trials))
                if duration_ns := sum(each.duration_ns for each in new):
                    mbps = to_mbps(sum(each.ip_bytes for each in new), duration_ns)
                    rates_mbps[direction] = round(mbps, 2)
            if not self._samples():
                continue
            recent_ms = round_trips_ms(self._samples(monotonic_ns() - step_ns))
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

    def _method(self) -> QualityMethod:
        record, path = self._tests[0][1].records[0], self._request.requirements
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

    def fields(self) -> dict[str, Any]:
        """What was measured, however the run ended."""
        records = [record for _, test in self._tests for record in test.records]
        fields = {"phases": self.phases, "ip_bytes": sum(map(load_ip_bytes, records))}
        if not self._meter:
            return fields
        conditions, warnings = self._meter.conditions(records), list(self._warnings)
        for way, phase in zip(DIRECTIONS, self.phases[1:], strict=False):
            mbps = getattr(phase, f"{way}_mbps")
            warnings += interface_warnings(conditions, mbps)
            warnings += filter(None, [own_host_sharing(self._meter.other_mbps(records, way), mbps)])
        return fields | {
            "conditions": conditions,
            "warnings": list(dict.fromkeys(warnings)),
            "method": self._method(),
            "timeline": self.points,
        }


def _why_unfit(test: ClientTest, asked: Settings) -> Failure | None:
    if not test.records:
        return None
    granted = test.records[0].settings
    if granted.algorithm != "tracking" or granted.upper_delay_ms != asked.upper_delay_ms:
        return _TOO_OLD
    if granted.duration_s < asked.duration_s - _PROBE_OVERTIME_S:
        message = f"The server ends a test after {granted.duration_s} s, and this one takes longer."
        hint = (
            f"Lower --duration (to {DURATION_RANGE_S[0]} s at least), or raise its --max-duration."
        )
        return Failure("parameters_refused", message, hint)
    return None


async def _until_first_ends(*tasks: "asyncio.Task[None]") -> None:
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        await _cancel(tasks)
    for task in done:
        task.result()


async def _all(*work: Coroutine[Any, Any, FlowRecord]) -> list[FlowRecord]:
    """Unlike a TaskGroup, this raises the first failure itself."""
    tasks = tuple(map(asyncio.create_task, work))
    try:
        return await asyncio.gather(*tasks)
    finally:
        await _cancel(tasks)


async def _cancel(tasks: "tuple[asyncio.Task[Any], ...]") -> None:
    """Each test tells its server to stop before this returns."""
    for task in tasks:
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)


async def _measure(request: QualityRequest) -> QualityReport:
    """Measure the delay that a full load adds to the path to a pathgauge server, and grade it.

    `host` is HOST or HOST:PORT. The test fills the path while it runs. Raises UsageError for wrong
    arguments, and MeasurementError, whose `report` holds the finished phases, if the test fails or
    `stop` is set.
    """
    started_at = to_datetime(read_clocks().wall_ns)
    needs = BUILT_IN if request.requirements is None else read_requirements(request.requirements)
    measurement = _Measurement(request)
    failure = await outcome(measurement.run(), request.stop)
    fields, found = measurement.fields(), measurement.phases
    if not failure:
        grade = fields["grade"] = scores.grade_of(found)
        fields["scores"] = [scores.score(name, each, found) for name, each in needs.items()]
        fields["advice"] = scores.advise(found)
        if request.min_grade:
            fields["threshold_met"] = scores.GRADES[grade] <= scores.GRADES[request.min_grade]
    asked = ("host", "note", "masked", "min_grade", "interface", "source_address")
    fields |= {name: getattr(request, name) for name in asked}
    report = QualityReport(ok=failure is None, error=failure, started_at=started_at, **fields)
    if failure:
        raise MeasurementError(report)
    return report


measure_quality, measure_quality_async = sync_and_async("measure_quality", QualityRequest, _measure)
