"""A report as Prometheus metrics. A figure that cannot be trusted is left out, with the reason."""

from pathgauge.base.errors import Failure
from pathgauge.base.report import Report
from pathgauge.output.kinds import kind_of
from pathgauge.output.prometheus.exposition import Page

MEANINGS = {
    "probe_success": "1 if the last run gave figures. If 0, pathgauge_failure_info has the cause.",
    "pathgauge_failure_info": "Why there are no figures: an error code, or pending.",
    "pathgauge_result_age_seconds": "Time since the run behind this answer ended.",
    "pathgauge_run_in_progress": "1 if a newer run is under way, or waits for its turn.",
    "pathgauge_warning_info": "A warning in the result, by its code.",
}
_PENDING = Failure("pending", "The run has not ended yet.", "A later scrape gets its result.")


def _figures(report: Report | None) -> tuple[Page, Failure | None]:
    if report is None or type(report) is Report:  # no measurement has begun
        return Page(MEANINGS), report.error if report else _PENDING
    view = kind_of(report).metrics
    page = Page({**MEANINGS, **view.MEANINGS})
    return page, view.add_metrics(page, report)


def failure_of(report: Report) -> Failure | None:
    return _figures(report)[1]


def probe_page(report: Report | None, age_s: float | None, running: bool) -> bytes:
    page, failure = _figures(report)
    page.add("probe_success", failure is None)
    page.add("pathgauge_result_age_seconds", None if age_s is None else round(age_s, 3))
    page.add("pathgauge_run_in_progress", running)
    if failure:  # in a series of its own, so that a new cause does not restart an alert's clock
        page.add("pathgauge_failure_info", 1, cause=failure.code)
    return page.to_bytes()
