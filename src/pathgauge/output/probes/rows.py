"""A latency or DNS report as CSV: a row for each probe."""

from collections.abc import Iterable, Iterator
from operator import attrgetter

from pathgauge.metrics.probes.results import ProbeReport

_STREAM = ("host", "stream", "protocol", "payload_bytes", "one_way_reliable")
_PROBE = ("sequence", "time", "lost", "round_trip_s", "one_way_s", "holding_s", "rcode")
_CONTEXT = ("masked", "note", "interface", "source_address")
COLUMNS = (*_STREAM, *_PROBE, *_CONTEXT, "truncated")


def rows(report: ProbeReport) -> Iterator[Iterable[object]]:
    context = attrgetter(*_CONTEXT)(report)
    for index, stream in enumerate(report.streams):
        clocks = stream.timing.own_clock_error_s, stream.timing.peer_clock_error_s
        doubted = any(each.stream == index and not each.reliable for each in report.metrics)
        head = report.host, index, stream.probes.protocol, stream.probes.payload_bytes
        is_reliable = None not in clocks and not doubted
        for each in stream.singletons or []:
            yield *head, is_reliable, *attrgetter(*_PROBE)(each), *context, each.truncated
