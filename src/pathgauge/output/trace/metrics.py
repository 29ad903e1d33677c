"""A trace as Prometheus metrics. No label holds an address or a name, which have no bound."""

from pathgauge.base.errors import Failure
from pathgauge.metrics.trace.results import Finding, TraceReport
from pathgauge.output.prometheus.exposition import Page

MEANINGS = {
    "pathgauge_trace_reached": "1 if the target itself answered.",
    "pathgauge_trace_hops": "The hops up to the target, or up to the last that answered.",
    "pathgauge_trace_detectable_loss_ratio": "Less loss than this may have gone unseen.",
    "pathgauge_trace_hop_round_trip_seconds": "The median round trip to a hop.",
    "pathgauge_trace_hop_loss_ratio": "The path's loss up to a hop, if loss was found.",
    "pathgauge_trace_hop_remark_info": "Why a hop's own figures say little about the path.",
    "pathgauge_trace_finding_info": "A finding, and its place if it was located.",
    "pathgauge_trace_finding_loss_ratio": "The loss that a finding's links cause.",
    "pathgauge_trace_finding_added_delay_seconds": "The delay that a finding's links add.",
    "pathgauge_trace_mark_info": "What became of a DSCP or an ECN mark in one direction.",
    "pathgauge_trace_mtu_bytes": "The largest IP packet that passes whole.",
    "pathgauge_trace_mtu_lower_bound_bytes": "The largest that passed, if none larger was tried.",
}


def _seconds(value_ms: float | None) -> float | None:
    return None if value_ms is None else round(value_ms / 1000, 6)


def _labels(finding: Finding) -> dict[str, str]:
    names = ("what", "direction", "after_hop", "by_hop", "segment")
    return {name: "" if (value := getattr(finding, name)) is None else str(value) for name in names}


def add_metrics(page: Page, report: TraceReport) -> Failure | None:
    def add(name: str, value: float | None, /, **labels: str) -> None:
        page.add(f"pathgauge_trace_{name}", value, **labels)

    if report.error:
        return report.error
    add("reached", report.reached)
    add("hops", len(report.hops))
    add("detectable_loss_ratio", report.detectable_loss_ratio)
    for hop in report.hops:
        add("hop_round_trip_seconds", _seconds(hop.median_ms), hop=str(hop.hop))
        add("hop_loss_ratio", hop.loss_ratio, hop=str(hop.hop))
        for remark in hop.remarks:
            add("hop_remark_info", 1, hop=str(hop.hop), remark=remark)
    for finding in report.findings:
        add("finding_info", 1, **_labels(finding))
        add("finding_loss_ratio", finding.loss_ratio, **_labels(finding))
        add("finding_added_delay_seconds", _seconds(finding.added_ms), **_labels(finding))
    for each in report.marks.checks if report.marks else ():
        add("mark_info", 1, mark=each.mark, direction=each.direction, outcome=each.outcome)
    for mtu in report.marks.mtus if report.marks else ():
        name = "mtu_lower_bound_bytes" if mtu.at_least else "mtu_bytes"
        add(name, mtu.mtu_bytes, direction=mtu.direction)
    for warning in report.warnings:
        page.add("pathgauge_warning_info", 1, code=warning.code)
    return None
