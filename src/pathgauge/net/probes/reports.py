"""Carries a run of probes through to its report, however it ends."""

from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

from pathgauge.errors import Failure
from pathgauge.host.clock import read_clocks
from pathgauge.net.probes.request import ProbeOptions
from pathgauge.net.probes.run import ProbeRun
from pathgauge.net.sync_and_async import outcome
from pathgauge.registry.metrics import NO_PROBES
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
