"""Results as CSV: a row for each sub-interval, probe or RTP stream."""

import csv
from collections.abc import Iterable, Iterator
from datetime import datetime, timedelta
from typing import Any, TextIO

from msgspec.structs import astuple

from pathgauge.capacity.results import SubInterval
from pathgauge.output.views import kind_of
from pathgauge.registry.results import Singleton
from pathgauge.report import Report
from pathgauge.text import printable

_FORMULA_STARTS = tuple("=+-@\uff1d\uff0b\uff0d\uff20")
# New columns go last, so that a script that counts columns keeps working.
_CONTEXT = ("masked", "note")
_LINE = ("interface", "source_address")
_SINGLETON = tuple(name for name in Singleton.__struct_fields__ if name != "truncated")
_PHASE = ("direction", "phase", "valid", "limited_by")
_RTP = ("value", "unit", "name", "reliable")


def _cell(value: object) -> object:
    """Text stays text: with a leading apostrophe, no spreadsheet takes it for a formula."""
    if isinstance(value, datetime):
        return value.isoformat(timespec="microseconds")
    if isinstance(value, float):
        return f"{value:.9f}".rstrip("0").rstrip(".")
    if not isinstance(value, str):
        return value
    # Where the separator is a semicolon, that starts a cell too.
    parts = printable(value).split(";")
    return ";".join("'" * part.lstrip(' "').startswith(_FORMULA_STARTS) + part for part in parts)


def _rows(report: Any) -> Iterator[tuple[object, ...]]:
    """The heading first."""
    context = [getattr(report, name) for name in _CONTEXT]
    line = [getattr(report, name, None) for name in _LINE]
    if kind_of(report) == "capacity":
        yield "time", "hosts", *_PHASE, *SubInterval.__struct_fields__, *_CONTEXT, *_LINE
        for result in report.results:
            phase = [getattr(result, name) for name in _PHASE]
            for each in result.sub_intervals:
                time = result.started_at + timedelta(seconds=each.from_s)
                yield time, " ".join(report.hosts), *phase, *astuple(each), *context, *line
    elif kind_of(report) == "rtp":
        yield "stream", *_RTP, *_CONTEXT
        for metric in report.metrics:
            yield metric.stream, *(getattr(metric, name) for name in _RTP), *context
    else:
        names = "host", "stream", "protocol", "payload_bytes", "one_way_reliable"
        yield *names, *_SINGLETON, *_CONTEXT, *_LINE, "truncated"
        for index, stream in enumerate(report.streams):
            clocks = stream.timing.own_clock_error_s, stream.timing.peer_clock_error_s
            doubted = any(each.stream == index and not each.reliable for each in report.metrics)
            head = report.host, index, stream.probes.protocol, stream.probes.payload_bytes
            is_reliable = None not in clocks and not doubted
            for each in stream.singletons or []:
                values = (getattr(each, name) for name in _SINGLETON)
                yield *head, is_reliable, *values, *context, *line, each.truncated


def write_csv(reports: Iterable[Report], file: TextIO, with_heading: bool = True) -> None:
    """The reports must have the same columns: all capacity, all RTP, or all latency and DNS."""
    writer = csv.writer(file, lineterminator="\n")
    for report in reports:
        rows = _rows(report)
        heading = next(rows)
        if with_heading:
            writer.writerow(heading)
            with_heading = False
        writer.writerows(map(_cell, row) for row in rows)
    file.flush()
