"""An RTP report as CSV: a row for each stream."""

from collections.abc import Iterable, Iterator

from pathgauge.captures.rtp.results import RtpReport

_STREAM_FIELDS = (
    *("source", "destination", "ssrc", "packets", "lost"),
    *("jitter_s", "jitter_mean_s", "jitter_max_s", "call_id"),
)
COLUMNS = ("stream", "value", "unit", "name", "reliable", "masked", "note", *_STREAM_FIELDS)


def rows(report: RtpReport) -> Iterator[Iterable[object]]:
    for m, stream in zip(report.metrics, report.streams, strict=False):
        more = (getattr(stream, name) for name in _STREAM_FIELDS)
        yield m.stream, m.value, m.unit, m.name, m.reliable, report.masked, report.note, *more
