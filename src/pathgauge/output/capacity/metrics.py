"""A capacity report as Prometheus metrics."""

from pathgauge.base.errors import Failure
from pathgauge.metrics.capacity.analysis.assessment import figure_to_quote_mbps
from pathgauge.metrics.capacity.analysis.fixed_rate import is_fixed
from pathgauge.metrics.capacity.analysis.mean_rate import is_mean_lower_bound, steady_mean_mbps
from pathgauge.metrics.capacity.results import CapacityReport, CapacityResult, is_lower_bound
from pathgauge.output.capacity.text import loss_ratio, searches, worst_rtt_ms
from pathgauge.output.prometheus.exposition import Page, bytes_per_s
from pathgauge.output.trace import bottleneck

MEANINGS = {
    "pathgauge_capacity_bytes_per_second": "IP-layer capacity after any burst, if the path set it.",
    "pathgauge_capacity_maximum_bytes_per_second": "The best sub-interval, even in a burst.",
    "pathgauge_capacity_mean_bytes_per_second": "The mean rate after the ramp and any burst.",
    "pathgauge_capacity_lower_bound_bytes_per_second": (
        "What the path carried where something else set the figure, or it was shared. It may carry more."
    ),
    "pathgauge_capacity_limit_info": "What set the figure. Only path makes it a capacity.",
    "pathgauge_capacity_qualified_bytes_per_second": "The highest rate within the loss criterion.",
    "pathgauge_capacity_sustained_bytes_per_second": "The rate while the path was full.",
    "pathgauge_capacity_typical_bytes_per_second": "The median second in which the path was full.",
    "pathgauge_capacity_lowest_bytes_per_second": "The lowest second in which the path was full.",
    "pathgauge_capacity_algorithm_info": "The search that ran: tracking, b or c.",
    "pathgauge_capacity_threshold_met": "1 if every direction reached min_capacity_mbps.",
    "pathgauge_capacity_verify_info": "How the last try of the verify phase went.",
    "pathgauge_capacity_verified_bytes_per_second": "The rate that the verify phase confirmed.",
    "pathgauge_capacity_loss_ratio": "Loss at a search's maximum, or of a whole fixed-rate test.",
    "pathgauge_capacity_worst_round_trip_seconds": "The longest round trip at a fixed rate.",
    "pathgauge_capacity_idle_round_trip_seconds": "The least round trip of a capacity test.",
    "pathgauge_capacity_loaded_round_trip_seconds": "The median round trip at the maximum.",
    "pathgauge_capacity_bottleneck_info": bottleneck.MEANING,
}


def add_metrics(page: Page, report: CapacityReport) -> Failure | None:
    if report.error:
        return report.error
    page.add("pathgauge_capacity_threshold_met", report.threshold_met)
    for result in searches(report):
        _add_capacity(page, result)
    for direction, tried in {each.direction: each.verification for each in report.results}.items():
        if tried:
            name = "pathgauge_capacity_verify_info"
            page.add(name, 1, direction=direction, outcome=tried.outcome)
        if tried and tried.outcome == "passed":
            name = "pathgauge_capacity_verified_bytes_per_second"
            page.add(name, bytes_per_s(tried.rate_mbps), direction=direction)
    return None


def _seconds(value_ms: float | None) -> float | None:
    return None if value_ms is None else value_ms / 1000


def _add_capacity(page: Page, result: CapacityResult) -> None:
    figures = {
        "loss_ratio": loss_ratio(result),
        "idle_round_trip_seconds": _seconds(result.idle_rtt_ms),
    }
    if is_fixed(result):
        figures["worst_round_trip_seconds"] = _seconds(worst_rtt_ms(result))
        figures["lowest_bytes_per_second"] = bytes_per_s(result.lowest_mbps)
    if not is_mean_lower_bound(result):
        figures["mean_bytes_per_second"] = bytes_per_s(steady_mean_mbps(result))
    quoted = bytes_per_s(figure_to_quote_mbps(result))
    # A lower bound has a name of its own, so that no query can take it for a capacity.
    if not is_lower_bound(result):
        figures |= {
            "bytes_per_second": quoted,
            "maximum_bytes_per_second": bytes_per_s(result.capacity_mbps),
            "qualified_bytes_per_second": bytes_per_s(result.qualified_mbps),
            "sustained_bytes_per_second": bytes_per_s(result.sustained_mbps),
            "typical_bytes_per_second": bytes_per_s(result.typical_mbps),
            "lowest_bytes_per_second": bytes_per_s(result.lowest_mbps),
            "loaded_round_trip_seconds": _seconds(result.loaded_rtt_ms),
        }
    else:
        figures["lower_bound_bytes_per_second"] = quoted
    direction, limit = result.direction, result.limited_by or "unknown"
    for name, value in figures.items():
        page.add(f"pathgauge_capacity_{name}", value, direction=direction)
    page.add("pathgauge_capacity_limit_info", 1, direction=direction, limited_by=limit)
    algorithm = result.granted.algorithm
    page.add("pathgauge_capacity_algorithm_info", 1, direction=direction, algorithm=algorithm)
    if result.bottleneck:
        place = bottleneck.labels(result.bottleneck)
        page.add("pathgauge_capacity_bottleneck_info", 1, direction=direction, **place)
    for warning in result.warnings:
        page.add("pathgauge_warning_info", 1, code=warning.code, direction=direction)
