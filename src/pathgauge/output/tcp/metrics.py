"""A TCP report as Prometheus metrics."""

from pathgauge.base.errors import Failure
from pathgauge.captures.tcp.results import TcpReport
from pathgauge.output.prometheus.exposition import Page

MEANINGS = {
    "pathgauge_tcp_round_trip_seconds": "The round trip of a connection in a capture.",
    "pathgauge_tcp_lost_packets": "Packets that a connection in a capture lost.",
}


def add_metrics(page: Page, report: TcpReport) -> Failure | None:
    for each in (each for each in report.metrics if each.reliable and report.ok):
        if each.unit == "s":
            labels = {"connection": str(each.stream), "statistic": each.statistic}
            page.add("pathgauge_tcp_round_trip_seconds", each.value, **labels)
        else:
            page.add("pathgauge_tcp_lost_packets", each.value, connection=str(each.stream))
    return report.error
