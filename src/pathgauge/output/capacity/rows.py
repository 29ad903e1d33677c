"""A capacity report as CSV: a row for each sub-interval."""

from collections.abc import Iterable, Iterator
from datetime import timedelta
from operator import attrgetter

from msgspec.structs import astuple

from pathgauge.metrics.capacity.analysis.assessment import figure_to_quote_mbps
from pathgauge.metrics.capacity.analysis.mean_rate import steady_mean_mbps
from pathgauge.metrics.capacity.results import CapacityReport, SubInterval
from pathgauge.output.trace import bottleneck

_PHASE = ("direction", "phase", "valid", "limited_by")
_CONTEXT = ("masked", "note", "interface", "source_address")
_OF_RUN = (*bottleneck.COLUMNS, "quoted_mbps", "steady_mean_mbps")
COLUMNS = ("time", "hosts", *_PHASE, *SubInterval.__struct_fields__, *_CONTEXT, *_OF_RUN)


def rows(report: CapacityReport) -> Iterator[Iterable[object]]:
    hosts, context = " ".join(report.hosts), attrgetter(*_CONTEXT)(report)
    for result in report.results:
        rates = figure_to_quote_mbps(result), steady_mean_mbps(result)
        rest = *context, *bottleneck.cells(result.bottleneck), *rates
        for each in result.sub_intervals:
            time = result.started_at + timedelta(seconds=each.from_s)
            yield time, hosts, *attrgetter(*_PHASE)(result), *astuple(each), *rest
