"""`measure_capacity`: from a request to a report."""

from collections.abc import Callable
from contextlib import AsyncExitStack

from msgspec.structs import replace

from pathgauge.base.errors import PathgaugeError, as_error
from pathgauge.base.report import MeasurementError
from pathgauge.base.units import to_datetime
from pathgauge.engine.choice import choose_engine
from pathgauge.host.addresses import resolve, shuffled, split_target
from pathgauge.host.clock import read_clocks
from pathgauge.host.interfaces import interfaces_towards
from pathgauge.host.turn import turn_on
from pathgauge.metrics.capacity.analysis import verification
from pathgauge.metrics.capacity.analysis.assessment import reaches
from pathgauge.metrics.capacity.analysis.caveats import lowered_packet_bytes
from pathgauge.metrics.capacity.analysis.quick import can_stop
from pathgauge.metrics.capacity.analysis.sub_intervals import sum_sub_interval
from pathgauge.metrics.capacity.analysis.summary import PhaseRecord, summarize
from pathgauge.metrics.capacity.analysis.verification import Target
from pathgauge.metrics.capacity.conditions import overall
from pathgauge.metrics.capacity.results import (
    CapacityProgress,
    CapacityReport,
    CapacityResult,
    Phase,
)
from pathgauge.metrics.capacity.settings import Direction, Settings
from pathgauge.metrics.trace.places import Place
from pathgauge.net.capacity.client_setup import Client, Peer
from pathgauge.net.capacity.client_test import ClientTest
from pathgauge.net.capacity.command import command_for
from pathgauge.net.capacity.request import CapacityRequest
from pathgauge.net.client_key import client_key
from pathgauge.net.sync_and_async import outcome, sync_and_async
from pathgauge.net.trace.locating import Locating
from pathgauge.protocols.udpstp.client.failures import unusable_result
from pathgauge.protocols.udpstp.client.restart import may_restart
from pathgauge.protocols.udpstp.messages import CONTROL_PORT
from pathgauge.protocols.udpstp.wires import CHANNELS

_REFUSALS = ("parameters_refused", "fixed_rate_refused")


class _Measurement:
    def __init__(self, request: CapacityRequest) -> None:
        self._request = request
        self._targets = [split_target(host, CONTROL_PORT) for host in request.hosts]
        self._key = client_key(request.key, request.key_file, request.key_id)
        self._settings = request.settings(self._key, request.quick)
        CHANNELS[self._settings.wire].prepare()
        self._engine = choose_engine(request.engine)
        self._peers: list[Peer] = []
        self._may_fix_rate = True  # until a server refuses
        self._fitting_bytes: int | None = None  # the packet size that the server reduced to
        self._locating = Locating(request.interface, request.source_address, request.home_hops)
        self.results: list[CapacityResult] = []
        self.ip_bytes = 0

    async def run(self) -> None:
        request = self._request
        for host, port in self._targets:
            addresses = await resolve(
                host, port, request.ip_version, request.interface, request.source_address
            )
            self._peers.append(Peer(shuffled(addresses)))
        async with turn_on(self._interfaces_to_fill(), request.on_wait):
            await self._directions()

    def _interfaces_to_fill(self) -> set[str]:
        """The interfaces to reserve.

        A test with its own rate or limit reserves none, because the user has sized it to run beside
        other tests.
        """
        request = self._request
        if not request.wait_for_turn or request.rate_mbps or request.max_bandwidth_mbps:
            return set()
        addresses = [address for peer in self._peers for address in peer.addresses]
        return interfaces_towards(addresses, request.interface, request.source_address)

    async def _directions(self) -> None:
        """Test one direction after the other: RFC 9097 §8.3 allows one test at a time."""
        request = self._request
        for direction in ("down", "up"):
            if request.direction in (direction, "both"):
                if self._settings.preamble_s:
                    await self._phase(direction, _preamble(self._settings), reported=False)
                search = await self._phase(direction, self._settings)
                if request.verify:
                    await self._verify(search)

    async def _verify(self, search: CapacityResult) -> None:
        settings = self._request.settings(self._key, quick=False)
        if not search.granted.ecn:  # the search has warned of that, and a server may now refuse it
            settings = replace(settings, ecn=0, ce_threshold=0)
        if self._settings.quick:
            settings = verification.after_quick(settings)
        target: Target | None = verification.first_target(search)
        for _ in range(1 + verification.MAX_STEPS_DOWN):
            if target is None:
                return
            result = await self._try_rate(search.direction, settings, target)
            if not result.verification or result.verification.outcome != "failed":
                return
            target = verification.next_target(search, result, target)

    async def _try_rate(
        self, direction: Direction, settings: Settings, target: Target
    ) -> CapacityResult:
        try:
            steady = verification.target_settings(settings, target, self._may_fix_rate)
            return await self._phase(direction, steady, target)
        except PathgaugeError as error:
            if error.code != "fixed_rate_refused":
                raise
        self._may_fix_rate = False
        capped = verification.target_settings(settings, target, fixed=False)
        return await self._phase(direction, capped, target)

    async def _phase(
        self,
        direction: Direction,
        settings: Settings,
        target: Target | None = None,
        reported: bool = True,
    ) -> CapacityResult:
        """If the server refuses ECN, the phase runs without it, and its result says so."""
        try:
            return await self._run_phase(direction, settings, target, reported)
        except PathgaugeError as error:
            if not (settings.ce_threshold and error.code in _REFUSALS):
                raise
        plain = replace(settings, ecn=0, ce_threshold=0)
        return await self._run_phase(direction, plain, target, reported, settings)

    async def _run_phase(
        self,
        direction: Direction,
        settings: Settings,
        target: Target | None,
        reported: bool,
        refused: Settings | None = None,
    ) -> CapacityResult:
        if direction == "up" and self._fitting_bytes and not settings.packet_bytes:
            settings = replace(settings, packet_bytes=self._fitting_bytes)
        test = ClientTest(Client(self._request, self._peers, self._key, self._engine))
        on_progress = self._request.on_progress if reported else None
        phase: Phase = "verify" if target else "search"
        finished = 0

        def watch() -> bool:
            nonlocal finished
            records, before = test.records, finished
            reached = [max(each.intervals, default=-1) for each in records if not each.ended_early]
            finished = max(before, min(reached, default=-1) + 1)
            for index in range(before, finished):
                if on_progress and (done := sum_sub_interval(records, index)):
                    planned = records[0].settings.sub_interval_count
                    on_progress(
                        CapacityProgress(
                            direction=direction, phase=phase, planned=planned, sub_interval=done
                        )
                    )
            return settings.quick and finished > before and can_stop(records, finished)

        # Several servers have several paths, whose hops cannot be told apart.
        locates = self._request.locate and reported and not target and len(self._peers) == 1
        bottleneck: Callable[[], Place | None] | None = None
        try:
            async with AsyncExitStack() as stack:
                if locates:
                    await self._locating.map(self._peers[0].address)
                    probing = self._locating.beside(direction == "up", test.load)
                    bottleneck = await stack.enter_async_context(probing)
                is_free = reported and not target and not self._request.has_own_thresholds
                await test.run(direction, settings, watch, is_free and may_restart(settings))
        finally:
            if test.records and test.meter:
                if refused and test.asked:
                    ecn = {"ecn": refused.ecn, "ce_threshold": refused.ce_threshold}
                    test.asked = replace(test.asked, **ecn)
                run = PhaseRecord(
                    direction=direction,
                    engine=self._engine.name,
                    records=test.records,
                    completed=test.failure is None,
                    asked=test.asked,
                    target=target,
                    command=command_for(self._request, direction),
                    conditions=test.meter.conditions(test.metered_records),
                    other_traffic_mbps=test.meter.other_mbps(test.metered_records, direction),
                )
                result = replace(summarize(run), bottleneck=bottleneck() if bottleneck else None)
                self._fitting_bytes = self._fitting_bytes or lowered_packet_bytes(test.records)
                self.ip_bytes += result.ip_bytes
                self.results += [result] if reported else []
        if failure := test.failure or (unusable_result(result) if reported else None):
            raise as_error(failure)
        return result

    def meets(self, least_mbps: float) -> bool:
        searches = (result for result in self.results if result.phase == "search")
        return all(reaches(result, least_mbps) for result in searches)


def _preamble(settings: Settings) -> Settings:
    """A low-rate warm-up test, so that a link that wakes slowly does not skew the search."""
    return replace(
        settings,
        duration_s=settings.preamble_s,
        sub_interval_ms=1000,
        max_bandwidth_mbps=settings.connections,
        rate_mbps=None,
        start_rate_mbps=None,
        quick=False,
    )


async def measure(request: CapacityRequest) -> CapacityReport:
    """Measure the Maximum IP-Layer Capacity (RFC 9097) of the path to a UDPSTP server.

    `host` is HOST, HOST:PORT or a list of them. The test fills the path while it runs.
    Raises UsageError for wrong arguments, and MeasurementError, whose `report` holds what was
    measured, if the test fails or `stop` is set.
    """
    started_at = to_datetime(read_clocks().wall_ns)
    measurement = _Measurement(request)
    failure = await outcome(measurement.run(), request.stop)
    least_mbps = request.min_capacity_mbps
    report = CapacityReport(
        ok=failure is None,
        error=failure,
        started_at=started_at,
        note=request.note,
        masked=request.masked,
        hosts=request.hosts,
        locate=request.locate,
        interface=request.interface,
        source_address=request.source_address,
        ip_bytes=measurement.ip_bytes,
        min_capacity_mbps=least_mbps,
        threshold_met=None if failure or least_mbps is None else measurement.meets(least_mbps),
        results=measurement.results,
        conditions=overall([result.conditions for result in measurement.results]),
    )
    if failure:
        raise MeasurementError(report)
    return report


measure_capacity, measure_capacity_async = sync_and_async(
    "measure_capacity", CapacityRequest, measure
)
