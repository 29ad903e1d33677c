"""`measure_quality`: from a request to a report."""

from collections.abc import Iterator

from pathgauge.base.caveats import Caveat
from pathgauge.base.report import MeasurementError
from pathgauge.base.units import NS_PER_MS, to_datetime
from pathgauge.host.clock import read_clocks
from pathgauge.metrics.capacity.analysis.caveats import oversize_packets
from pathgauge.metrics.capacity.analysis.sharing import own_host_sharing
from pathgauge.metrics.capacity.analysis.summary import load_ip_bytes
from pathgauge.metrics.capacity.conditions import interface_warnings
from pathgauge.metrics.capacity.settings import DIRECTIONS
from pathgauge.metrics.quality import scores
from pathgauge.metrics.quality.requirements import BUILT_IN, read_requirements
from pathgauge.metrics.quality.results import QualityReport
from pathgauge.metrics.quality.verdict import judge
from pathgauge.net.quality.request import QualityRequest
from pathgauge.net.quality.run import QualityRun
from pathgauge.net.sync_and_async import outcome, sync_and_async


def _host_warnings(run: QualityRun) -> Iterator[Caveat]:
    if run.meter is None:
        return
    records = run.flows.records
    for record in records:
        yield from oversize_packets([record], record.settings.packet_bytes)
    for way, phase in zip(DIRECTIONS, run.course.phases[1:], strict=False):
        mbps = (phase.down_mbps if way == "down" else phase.up_mbps) or 0
        yield from interface_warnings(run.meter.conditions(records), mbps)
        if shared := own_host_sharing(run.meter.other_mbps(records, way), mbps):
            yield shared


async def _measure(request: QualityRequest) -> QualityReport:
    """Measure the delay that a full load adds to the path to a pathgauge server, and grade it.

    `host` is HOST or HOST:PORT. The test fills the path while it runs. Raises UsageError for wrong
    arguments, and MeasurementError, whose `report` holds the finished phases, if the test fails or
    `stop` is set.
    """
    started_at = to_datetime(read_clocks().wall_ns)
    needs = BUILT_IN if request.requirements is None else read_requirements(request.requirements)
    run = QualityRun(request)
    failure = await outcome(run.run(), request.stop)
    phases, records = run.course.phases, run.flows.records
    control_ms = [ns / NS_PER_MS for each in records if (ns := each.control_round_trip_ns)]
    of_host = list(_host_warnings(run))
    verdict = judge(
        run.course, run.flows.samples(), control_ms, of_host, run.locating.is_home_unsteady
    )
    scored = [scores.score(name, each, phases) for name, each in needs.items() if verdict.grade]
    report = QualityReport(
        ok=failure is None,
        error=failure,
        started_at=started_at,
        note=request.note,
        masked=request.masked,
        host=request.host,
        grade=verdict.grade,
        at_best=verdict.at_best,
        base_loss_ratio=verdict.base_loss_ratio,
        phases=phases,
        scores=scored,
        advice=verdict.advice,
        warnings=verdict.warnings,
        min_grade=request.min_grade,
        threshold_met=verdict.reaches(request.min_grade),
        conditions=run.meter.conditions(run.flows.records) if run.meter else None,
        method=run.method() if run.meter else None,
        timeline=run.points,
        ip_bytes=sum(map(load_ip_bytes, run.flows.records)),
        interface=request.interface,
        source_address=request.source_address,
    )
    if failure:
        raise MeasurementError(report)
    return report


measure_quality, measure_quality_async = sync_and_async("measure_quality", QualityRequest, _measure)
