"""An RTP report as CSV: a row for each stream."""

from collections.abc import Iterable, Iterator

from pathgauge.rtp.results import RtpReport

COLUMNS = ("stream", "value", "unit", "name", "reliable", "masked", "note")


def rows(report: RtpReport) -> Iterator[Iterable[object]]:
    for m in report.metrics:
        yield m.stream, m.value, m.unit, m.name, m.reliable, report.masked, report.note
