"""A report as Prometheus metrics. A figure that cannot be trusted is left out, with the reason."""

from pathgauge.capacity.results import CapacityReport, CapacityResult, is_lower_bound
from pathgauge.errors import Failure
from pathgauge.output.capacity.text import searches
from pathgauge.output.prometheus.exposition import Page, bytes_per_s
from pathgauge.registry.results import DnsReport, LatencyReport, Metric, ProbeReport
from pathgauge.report import Report

MEANINGS = {
    "probe_success": "1 if the last run gave figures. If 0, pathgauge_failure_info has the cause.",
    "pathgauge_failure_info": "Why there are no figures: an error code, or pending.",
    "pathgauge_result_age_seconds": "Time since the run behind this answer ended.",
    "pathgauge_run_in_progress": "1 if a newer run is under way, or waits for its turn.",
    "pathgauge_warning_info": "A warning in the result, by its code.",
    "pathgauge_capacity_bytes_per_second": "Maximum IP-layer capacity, where the path set it.",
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
    "pathgauge_capacity_loss_ratio": "Loss at the maximum. The search causes some on purpose.",
    "pathgauge_capacity_idle_round_trip_seconds": "The least round trip of a capacity test.",
    "pathgauge_capacity_loaded_round_trip_seconds": "The median round trip at the maximum.",
    "pathgauge_round_trip_seconds": "Round-trip delay.",
    "pathgauge_round_trip_loss_ratio": "The share of probes without a reply.",
    "pathgauge_one_way_delay_seconds": "Delay to the reflector. It needs synchronised clocks.",
    "pathgauge_one_way_loss_ratio": "The share of probes lost on the way to the reflector.",
    "pathgauge_delay_variation_seconds": "One-way delay above the least of the run.",
    "pathgauge_entry_info": "The name of an entry's figure, and how it departs from the registry.",
    "pathgauge_entry_reliable": "0 if an entry's figure is left out, as unreliable or unknown.",
    "pathgauge_entry_samples": "The number of probes behind an entry's figure.",
    "pathgauge_dns_response_seconds": "The time to a DNS answer without an error.",
    "pathgauge_dns_loss_ratio": "The share of DNS queries without an answer.",
    "pathgauge_dns_responses": "DNS answers in the run, by response code.",
    "pathgauge_dns_truncated_responses": "DNS answers in the run that were cut short.",
}
_LATENCY_NAMES = {
    "round_trip": "pathgauge_round_trip_seconds",
    "round_trip_loss": "pathgauge_round_trip_loss_ratio",
    "one_way": "pathgauge_one_way_delay_seconds",
    "one_way_loss": "pathgauge_one_way_loss_ratio",
    "variation": "pathgauge_delay_variation_seconds",
}
_PENDING = Failure("pending", "The run has not ended yet.", "A later scrape gets its result.")
_ONLY_ERRORS = Failure(
    "error_codes", "Every answer had an error code.", "Check the name, and the resolver's rules."
)


def failure_of(report: Report) -> Failure | None:
    """A run can end well and still have nothing to show, which must not pass for health."""
    if report.error or not isinstance(report, ProbeReport):
        return report.error
    if isinstance(report, DnsReport) and report.streams[0].round_trip is None:
        return _ONLY_ERRORS
    return None


def probe_page(report: Report | None, age_s: float | None, running: bool) -> bytes:
    page = Page(MEANINGS)
    failure = _PENDING if report is None else failure_of(report)
    # The cause is a series apart, so that a new one does not restart an alert's clock.
    page.add("probe_success", failure is None)
    page.add("pathgauge_result_age_seconds", None if age_s is None else round(age_s, 3))
    page.add("pathgauge_run_in_progress", running)
    if failure:
        page.add("pathgauge_failure_info", 1, cause=failure.code)
    elif isinstance(report, CapacityReport):
        page.add("pathgauge_capacity_threshold_met", report.threshold_met)
        for result in searches(report):
            _add_capacity(page, result)
        last_tries = {each.direction: each.verification for each in report.results}
        for direction, tried in last_tries.items():
            if tried:
                page.add(
                    "pathgauge_capacity_verify_info", 1, direction=direction, outcome=tried.outcome
                )
            if tried and tried.outcome == "passed":
                name = "pathgauge_capacity_verified_bytes_per_second"
                page.add(name, bytes_per_s(tried.rate_mbps), direction=direction)
    elif isinstance(report, LatencyReport):
        for metric in report.metrics:
            _add_entry(page, _LATENCY_NAMES[metric.quantity], metric)
    elif isinstance(report, DnsReport):
        page.add("pathgauge_dns_loss_ratio", report.streams[0].lost / report.streams[0].sent)
        page.add("pathgauge_dns_truncated_responses", report.streams[0].truncated)
        for metric in report.metrics:
            if metric.statistic != "raw":
                _add_entry(page, "pathgauge_dns_response_seconds", metric)
    if isinstance(report, ProbeReport):
        for warning in report.warnings:
            page.add("pathgauge_warning_info", 1, code=warning.code)
        for code in (code for stream in report.streams for code in stream.response_codes):
            page.add("pathgauge_dns_responses", code.round_trip.samples, rcode=code.name)
    return page.to_bytes()


def _seconds(value_ms: float | None) -> float | None:
    return None if value_ms is None else value_ms / 1000


def _add_capacity(page: Page, result: CapacityResult) -> None:
    figures = {
        "loss_ratio": result.at_maximum.loss_ratio if result.at_maximum else None,
        "idle_round_trip_seconds": _seconds(result.idle_rtt_ms),
    }
    # A lower bound has a name of its own, so that no query can take it for a capacity.
    if not is_lower_bound(result):
        figures |= {
            "bytes_per_second": bytes_per_s(result.capacity_mbps),
            "qualified_bytes_per_second": bytes_per_s(result.qualified_mbps),
            "sustained_bytes_per_second": bytes_per_s(result.sustained_mbps),
            "typical_bytes_per_second": bytes_per_s(result.typical_mbps),
            "lowest_bytes_per_second": bytes_per_s(result.lowest_mbps),
            "loaded_round_trip_seconds": _seconds(result.loaded_rtt_ms),
        }
    else:
        figures["lower_bound_bytes_per_second"] = bytes_per_s(result.capacity_mbps)
    direction, limit = result.direction, result.limited_by or "unknown"
    for name, value in figures.items():
        page.add(f"pathgauge_capacity_{name}", value, direction=direction)
    page.add("pathgauge_capacity_limit_info", 1, direction=direction, limited_by=limit)
    algorithm = result.granted.algorithm
    page.add("pathgauge_capacity_algorithm_info", 1, direction=direction, algorithm=algorithm)
    for warning in result.warnings:
        page.add("pathgauge_warning_info", 1, code=warning.code, direction=direction)


def _add_entry(page: Page, name: str, metric: Metric) -> None:
    entry, value = metric.entry, metric.value if metric.reliable else None
    labels = {"entry": entry, "custom": str(metric.custom).lower()}
    if metric.unit == "%":
        page.add(name, None if value is None else value / 100, **labels)
    else:
        page.add(name, value, statistic=metric.statistic, **labels)
    deviations = "; ".join(metric.deviations)
    page.add("pathgauge_entry_info", 1, entry=entry, name=metric.name, deviations=deviations)
    page.add("pathgauge_entry_reliable", value is not None, entry=entry)
    page.add("pathgauge_entry_samples", metric.samples, entry=entry)
