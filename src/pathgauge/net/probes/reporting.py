"""Builds the reports of a run of probes, however the run ends."""

from collections.abc import Callable, Coroutine
from datetime import datetime
from typing import Any, TypedDict, TypeVar

from pathgauge.base.caveats import Caveat
from pathgauge.base.errors import Failure
from pathgauge.base.report import MeasurementError
from pathgauge.base.units import to_datetime
from pathgauge.host.clock import read_clocks
from pathgauge.metrics.probes.findings import Findings
from pathgauge.metrics.probes.metrics import NO_PROBES
from pathgauge.metrics.probes.results import Metric, ProbeReport, ProbeStream
from pathgauge.net.probes.request import ProbeOptions
from pathgauge.net.probes.run import OnSample, ProbeRun
from pathgauge.net.sync_and_async import outcome

R = TypeVar("R", bound=ProbeReport)


class SharedFields(TypedDict):
    """What latency and DNS reports have in common."""

    ok: bool
    error: Failure | None
    started_at: datetime
    note: str | None
    masked: bool
    metrics: list[Metric]
    warnings: list[Caveat]
    streams: list[ProbeStream]
    interface: str | None
    source_address: str | None


async def report_on(
    run: ProbeRun,
    work: Callable[[OnSample], Coroutine[Any, Any, None]],
    options: ProbeOptions,
    new_report: Callable[[SharedFields], R],
    watch: Callable[[R], object] | None,
) -> R:
    started_at = to_datetime(read_clocks().wall_ns)

    def report(found: Findings, failure: Failure | None = None) -> R:
        failure = failure or found.failure
        fields = SharedFields(
            ok=failure is None,
            error=failure,
            started_at=min((stream.started_at for stream in found.streams), default=started_at),
            note=options.note,
            masked=options.masked,
            metrics=found.metrics,
            # One cause gets one message.
            warnings=[each for each in found.warnings if not (failure and each == NO_PROBES)],
            streams=found.streams,
            interface=options.interface,
            source_address=options.source_address,
        )
        return new_report(fields)

    failure = await outcome(work(watch and (lambda found: watch(report(found)))), options.stop)
    found = run.take_findings()
    while watch and run.has_samples:  # each probe belongs to exactly one summary
        watch(report(found))
        found = run.take_findings()
    last = report(found, failure)
    if last.error:
        raise MeasurementError(last)
    return last
