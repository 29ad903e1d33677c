"""A TCP report as CSV: a row for each connection."""

from collections.abc import Iterable, Iterator

from pathgauge.captures.tcp.results import TcpConnection, TcpReport, TcpSide

_PART = ("min_s", "mean_s", "max_s", "handshake_s", "lost")
COLUMNS = (
    *("connection", "source", "destination", "started_at", "ended_at", "packets"),
    *(side + name for side in ("", "source_side_", "destination_side_") for name in _PART),
    *("custom", "reliable", "masked", "note"),
)


def _part(part: TcpConnection | TcpSide) -> tuple[object, ...]:
    delay = part.round_trip
    delays_s = (delay.min_s, delay.mean_s, delay.max_s) if delay else (None, None, None)
    return *delays_s, part.handshake_s, part.lost


def rows(report: TcpReport) -> Iterator[Iterable[object]]:
    custom = {metric.stream for metric in report.metrics if metric.custom}
    for index, each in enumerate(report.connections):
        yield (
            *(index, each.source, each.destination, each.started_at, each.ended_at, each.packets),
            *_part(each),
            *_part(each.source_side),
            *_part(each.destination_side),
            *(index in custom, not each.warnings, report.masked, report.note),
        )
