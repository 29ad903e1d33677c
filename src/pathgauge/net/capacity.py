"""`measure_capacity`: from a request to a report."""

from pathgauge.capacity.results import CapacityProgress, CapacityReport, CapacityResult, Phase
from pathgauge.capacity.settings import Direction, Settings
from pathgauge.capacity.sub_intervals import sum_sub_interval
from pathgauge.capacity.summary import Run, summarize
from pathgauge.engine import choose_engine
from pathgauge.engine.clock import read_clocks
from pathgauge.errors import Failure, PathgaugeError, UsageError
from pathgauge.net.addresses import resolve, split_target
from pathgauge.net.capacity_request import CapacityRequest
from pathgauge.net.client_test import ClientTest, Peer
from pathgauge.net.keyring import load_keys
from pathgauge.net.link import host_failure
from pathgauge.net.twins import twins, unless_stopped
from pathgauge.report import MeasurementError
from pathgauge.udpstp.failures import INTERRUPTED, unusable_result
from pathgauge.udpstp.keys import key_to_send
from pathgauge.udpstp.messages import CONTROL_PORT
from pathgauge.units import to_datetime


class _Measurement:
    def __init__(self, request: CapacityRequest) -> None:
        self._request = request
        self._targets = [split_target(host, CONTROL_PORT) for host in request.hosts]
        keys = load_keys(request.key, request.key_file, [request.key_id or 0])
        self._key = key_to_send(keys, request.key_id, read_clocks().unix_s) if keys else None
        self._settings = request.settings(self._key)
        self._engine = choose_engine(request.engine)
        self._peers: list[Peer] = []
        self.results: list[CapacityResult] = []

    async def run(self) -> bool:
        request = self._request
        for host, port in self._targets:
            addresses = await resolve(host, port, request.ip_version, request.interface)
            self._peers.append(Peer(addresses, self._settings))
        # In turn: RFC 9097 §8.3 allows one test of a path at a time.
        for direction in ("down", "up"):
            if request.direction in (direction, "both"):
                await self._phase(direction, "search", self._settings)
        return True

    async def _phase(
        self, direction: Direction, phase: Phase, settings: Settings
    ) -> CapacityResult:
        request = self._request
        test = ClientTest(request, self._peers, self._key, self._engine)
        announced = 0

        def watch() -> bool:
            nonlocal announced
            records = test.records
            reached = [max(each.intervals, default=-1) for each in records if not each.ended_early]
            while request.on_progress and announced <= min(reached, default=-1):
                if finished := sum_sub_interval(records, announced):
                    planned = records[0].settings.sub_interval_count
                    request.on_progress(
                        CapacityProgress(
                            direction=direction, phase=phase, planned=planned, sub_interval=finished
                        )
                    )
                announced += 1
            return False

        try:
            await test.run(direction, settings, watch)
        finally:
            if test.records:
                run = Run(
                    direction=direction,
                    phase=phase,
                    engine=self._engine.name,
                    records=test.records,
                    completed=test.failure is None,
                    asked=settings,
                )
                self.results.append(summarize(run))
        failure = test.failure or unusable_result(self.results[-1])
        if failure:
            raise PathgaugeError(failure.code, failure.message, failure.hint)
        return self.results[-1]


async def _measure(request: CapacityRequest) -> CapacityReport:
    """Measure the Maximum IP-Layer Capacity (RFC 9097) of the path to a UDPSTP server.

    `host` is HOST, HOST:PORT or a list of them. The test fills the path while it runs.
    Raises UsageError for wrong arguments, and MeasurementError, whose `report` holds what was
    measured, if the test fails or `stop` is set.
    """
    started_at = to_datetime(read_clocks().wall_ns)
    measurement = _Measurement(request)
    failure: Failure | None
    try:
        failure = None if await unless_stopped(measurement.run(), request.stop) else INTERRUPTED
    except UsageError:
        raise
    except PathgaugeError as error:
        failure = error.failure
    except OSError as error:
        failure = host_failure(error)
    report = CapacityReport(
        ok=failure is None,
        error=failure,
        started_at=started_at,
        note=request.note,
        masked=request.masked,
        hosts=request.hosts,
        results=measurement.results,
    )
    if failure:
        raise MeasurementError(report)
    return report


measure_capacity, measure_capacity_async = twins("measure_capacity", CapacityRequest, _measure)
