"""Carries a run of probes through to its report, however it ends."""

from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

from pathgauge.engine.clock import read_clocks
from pathgauge.errors import Failure
from pathgauge.net.probe_request import ProbeOptions
from pathgauge.net.probe_run import ProbeRun
from pathgauge.net.twins import outcome
from pathgauge.registry.failures import silence
from pathgauge.registry.results import ProbeReport
from pathgauge.report import MeasurementError
from pathgauge.units import to_datetime

R = TypeVar("R", bound=ProbeReport)
OnSample = Callable[[dict[str, Any]], object] | None


async def report_on(
    run: ProbeRun,
    work: Callable[[OnSample], Coroutine[Any, Any, None]],
    options: ProbeOptions,
    new_report: Callable[..., R],
    watch: Callable[[R], object] | None,
) -> R:
    started_at = to_datetime(read_clocks().wall_ns)

    def report(fields: dict[str, Any], failure: Failure | None = None) -> R:
        failure = failure or silence(fields["streams"])
        common = {"started_at": started_at, "note": options.note, "masked": options.masked}
        return new_report(ok=failure is None, error=failure, **common | fields)

    failure = await outcome(work(watch and (lambda fields: watch(report(fields)))), options.stop)
    fields = run.take_fields()
    while watch and run.has_samples:  # each probe belongs to exactly one summary
        watch(report(fields))
        fields = run.take_fields()
    last = report(fields, failure)
    if last.error:
        raise MeasurementError(last)
    return last
