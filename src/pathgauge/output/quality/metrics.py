"""A quality report as Prometheus metrics."""

from pathgauge.base.errors import Failure
from pathgauge.metrics.quality.results import QualityPhase, QualityReport
from pathgauge.output.prometheus.exposition import Page, bytes_per_s
from pathgauge.output.quality import text
from pathgauge.output.trace import bottleneck

MEANINGS = {
    "pathgauge_quality_grade_info": "The grade, from A+ to F.",
    "pathgauge_quality_grade_at_best": "1 if the line may deserve a worse grade.",
    "pathgauge_quality_threshold_met": "1 if the grade reached min_grade.",
    "pathgauge_quality_score": "Quality of Outcome for an application, from 0 to 100.",
    "pathgauge_quality_added_delay_seconds": "The 95th percentile, less the idle median.",
    "pathgauge_quality_lower_bound": "1 if the phase may add more delay than it showed.",
    "pathgauge_quality_round_trip_seconds": "The round trip of the probes in a phase.",
    "pathgauge_quality_loss_ratio": "The loss of the probes in a phase.",
    "pathgauge_quality_rate_bytes_per_second": "What the line carried in a phase.",
    "pathgauge_quality_bottleneck_info": bottleneck.MEANING,
}


def add_metrics(page: Page, report: QualityReport) -> Failure | None:
    if report.error:
        return report.error
    page.add("pathgauge_quality_grade_info", 1, grade=report.grade or "")
    page.add("pathgauge_quality_grade_at_best", text.is_at_best(report))
    page.add("pathgauge_quality_threshold_met", report.threshold_met)
    for score in report.scores:
        page.add("pathgauge_quality_score", score.qoo, application=score.application)
    for code in dict.fromkeys(each.code for each in report.warnings):
        page.add("pathgauge_warning_info", 1, code=code)
    for phase in report.phases:
        _add_phase(page, phase)
    return None


def _add_phase(page: Page, phase: QualityPhase) -> None:
    def add(name: str, value: float | None, **labels: str) -> None:
        page.add(f"pathgauge_quality_{name}", value, phase=phase.name, **labels)

    parts_ms = {"round_trip": phase.added_ms, "down": phase.added_down_ms, "up": phase.added_up_ms}
    for part, added_ms in parts_ms.items():
        add("added_delay_seconds", round(added_ms / 1000, 6), part=part)
    for name in ("p50", "p95", "p99"):
        delay_s = round(getattr(phase.round_trip_ms, name) / 1000, 6)
        add("round_trip_seconds", delay_s, statistic=name)
    if phase.bottleneck:
        add("bottleneck_info", 1, **bottleneck.labels(phase.bottleneck))
    add("lower_bound", phase.at_least)
    add("loss_ratio", phase.loss_ratio)
    add("rate_bytes_per_second", bytes_per_s(phase.down_mbps), direction="down")
    add("rate_bytes_per_second", bytes_per_s(phase.up_mbps), direction="up")
