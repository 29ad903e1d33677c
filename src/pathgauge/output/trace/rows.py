"""A trace as CSV: a row for each hop. A finding is in the row of the first hop that shows it."""

from collections.abc import Iterable, Iterator
from operator import attrgetter

from pathgauge.metrics.trace.results import TraceReport
from pathgauge.output.trace import marks

_HOP = ("hop", "address", "name", "segment", "sent", "answered")
_FIGURES = ("min_ms", "median_ms", "max_ms", "loss_ratio")
_CONTEXT = ("reached", "public_address", "masked", "note", "interface", "source_address")
_LISTS = ("remarks", "other_addresses", "findings")
COLUMNS = ("time", "host", *_HOP, *_FIGURES, *_LISTS, *_CONTEXT, "marks")


def rows(report: TraceReport) -> Iterator[Iterable[object]]:
    outcomes = marks.cells(report.marks) if report.marks else {}
    checks = " ".join(f"{name} {way}: {text}." for (name, way), text in outcomes.items())
    context, last = (*attrgetter(*_CONTEXT)(report), checks), len(report.hops)
    for hop in report.hops:
        findings = [each.message for each in report.findings if (each.by_hop or last) == hop.hop]
        lists = " ".join(hop.remarks), " ".join(hop.other_addresses), " ".join(findings)
        yield report.started_at, report.host, *attrgetter(*_HOP, *_FIGURES)(hop), *lists, *context
