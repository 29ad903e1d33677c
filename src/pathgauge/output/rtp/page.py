"""An RTP report on the page."""

from pathgauge.output.page.figures import Figure
from pathgauge.output.page.parts import Observed, Part, Remark
from pathgauge.output.page.trend import Trend
from pathgauge.output.probes.page import metric_tables, unreliable_remarks, warnings_of
from pathgauge.rtp.results import RtpReport

TERMS: dict[str, str] = {}


def observe(report: RtpReport) -> Observed:
    figures = [((m.name, ""), Figure(m.value)) for m in report.metrics if m.value is not None]
    return Observed("RTP metrics", figures, warnings_of(report))


def describe(report: RtpReport) -> Part:
    remarks = [Remark("Warning", each.message, "warning") for each in report.warnings]
    remarks += unreliable_remarks(report.metrics)
    return Part(remarks=remarks, tables=metric_tables(report.metrics))


def describe_trend(part: Part, trend: Trend) -> None:
    part.tables = trend.tables([])
