"""A trace as CSV: a row for each hop. A finding is in the row of the first hop that shows it."""

from collections.abc import Iterable, Iterator
from operator import attrgetter

from pathgauge.metrics.trace.results import TraceReport

_HOP = ("hop", "address", "name", "segment", "sent", "answered")
_FIGURES = ("min_ms", "median_ms", "max_ms", "loss_ratio")
_CONTEXT = ("reached", "public_address", "masked", "note", "interface", "source_address")
COLUMNS = ("time", "host", *_HOP, *_FIGURES, "remarks", "other_addresses", "findings", *_CONTEXT)


def rows(report: TraceReport) -> Iterator[Iterable[object]]:
    context, last = attrgetter(*_CONTEXT)(report), len(report.hops)
    for hop in report.hops:
        findings = [each.message for each in report.findings if (each.by_hop or last) == hop.hop]
        lists = " ".join(hop.remarks), " ".join(hop.other_addresses), " ".join(findings)
        yield report.started_at, report.host, *attrgetter(*_HOP, *_FIGURES)(hop), *lists, *context
