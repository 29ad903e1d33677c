"""A quality report as CSV: a row for each phase."""

from collections.abc import Iterable, Iterator
from datetime import timedelta
from operator import attrgetter

from pathgauge.metrics.quality.results import QualityReport
from pathgauge.output.quality import text
from pathgauge.output.trace import bottleneck

_RATES = ("down_mbps", "up_mbps", "loss_ratio")
_DELAYS = ("added_ms", "added_down_ms", "added_up_ms", "at_least", "samples")
_PERCENTILES = ("p50", "p95", "p99")
_CONTEXT = ("host", "grade", "masked", "note", "interface", "source_address")
COLUMNS = ("time", "phase", *_RATES, *(f"{e}_ms" for e in _PERCENTILES), *_DELAYS, *_CONTEXT)
COLUMNS += (*bottleneck.COLUMNS, "at_best", "warnings")


def rows(report: QualityReport) -> Iterator[Iterable[object]]:
    codes = " ".join(dict.fromkeys(each.code for each in report.warnings))
    for each in report.phases:
        time = report.started_at + timedelta(seconds=each.from_s)
        figures = *attrgetter(*_RATES)(each), *attrgetter(*_PERCENTILES)(each.round_trip_ms)
        rest = *attrgetter(*_CONTEXT)(report), *bottleneck.cells(each.bottleneck)
        yield (
            time,
            each.name,
            *figures,
            *attrgetter(*_DELAYS)(each),
            *rest,
            text.is_at_best(report),
            codes,
        )
