"""A capacity report as CSV: a row for each sub-interval."""

from collections.abc import Iterable, Iterator
from datetime import timedelta
from operator import attrgetter

from msgspec.structs import astuple

from pathgauge.metrics.capacity.results import CapacityReport, SubInterval
from pathgauge.output.trace import bottleneck

_PHASE = ("direction", "phase", "valid", "limited_by")
_CONTEXT = ("masked", "note", "interface", "source_address")
COLUMNS = ("time", "hosts", *_PHASE, *SubInterval.__struct_fields__, *_CONTEXT, *bottleneck.COLUMNS)


def rows(report: CapacityReport) -> Iterator[Iterable[object]]:
    hosts, context = " ".join(report.hosts), attrgetter(*_CONTEXT)(report)
    for result in report.results:
        rest = *context, *bottleneck.cells(result.bottleneck)
        for each in result.sub_intervals:
            time = result.started_at + timedelta(seconds=each.from_s)
            yield time, hosts, *attrgetter(*_PHASE)(result), *astuple(each), *rest
