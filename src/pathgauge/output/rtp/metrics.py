"""An RTP report as Prometheus metrics."""

from pathgauge.base.errors import Failure
from pathgauge.captures.rtp.results import RtpReport
from pathgauge.output.prometheus.exposition import Page

MEANINGS = {
    "pathgauge_rtp_burst_discards": "Packets of a stream that were discarded in bursts.",
}


def add_metrics(page: Page, report: RtpReport) -> Failure | None:
    for each in (each for each in report.metrics if each.reliable and report.ok):
        page.add("pathgauge_rtp_burst_discards", each.value, stream=str(each.stream))
    return report.error
