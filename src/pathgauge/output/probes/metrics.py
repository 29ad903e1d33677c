"""A latency or DNS report as Prometheus metrics."""

from pathgauge.base.errors import Failure
from pathgauge.metrics.probes.results import Metric, ProbeReport
from pathgauge.output.prometheus.exposition import Page

MEANINGS = {
    "pathgauge_round_trip_seconds": "Round-trip delay.",
    "pathgauge_round_trip_loss_ratio": "The share of probes without a reply.",
    "pathgauge_one_way_delay_seconds": "Delay to the reflector. It needs synchronised clocks.",
    "pathgauge_one_way_loss_ratio": "The share of probes lost on the way to the reflector.",
    "pathgauge_delay_variation_seconds": "Upstream delay above the least of the run.",
    "pathgauge_downstream_delay_variation_seconds": "Downstream delay above the least of the run.",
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
_ONLY_ERRORS = Failure(
    "error_codes", "Every answer had an error code.", "Check the name, and the resolver's rules."
)


def add_metrics(page: Page, report: ProbeReport) -> Failure | None:
    for warning in report.warnings:
        page.add("pathgauge_warning_info", 1, code=warning.code)
    for code in (code for stream in report.streams for code in stream.response_codes):
        page.add("pathgauge_dns_responses", code.round_trip.samples, rcode=code.name)
    if report.error:
        return report.error
    if (stream := report.streams[0]).probes.protocol != "dns":
        for metric in report.metrics:
            _add_entry(page, _LATENCY_NAMES[metric.quantity], metric)
        return None
    if stream.round_trip is None:  # only error answers came, which is not a success
        return _ONLY_ERRORS
    page.add("pathgauge_dns_loss_ratio", stream.lost / stream.sent)
    page.add("pathgauge_dns_truncated_responses", stream.truncated)
    for metric in (each for each in report.metrics if each.statistic != "raw"):
        _add_entry(page, "pathgauge_dns_response_seconds", metric)
    return None


def _add_entry(page: Page, name: str, metric: Metric) -> None:
    entry, value = metric.entry, metric.value if metric.reliable else None
    labels = {"entry": entry, "custom": str(metric.custom).lower()}
    if metric.unit == "%":
        page.add(name, None if value is None else value / 100, **labels)
    else:
        page.add(name, value, statistic=metric.statistic, **labels)
    if metric.quantity == "variation" and metric.reliable:
        name = "pathgauge_downstream_delay_variation_seconds"
        page.add(name, metric.downstream_value, statistic=metric.statistic, **labels)
    deviations = "; ".join(metric.deviations)
    page.add("pathgauge_entry_info", 1, entry=entry, name=metric.name, deviations=deviations)
    page.add("pathgauge_entry_reliable", value is not None, entry=entry)
    page.add("pathgauge_entry_samples", metric.samples, entry=entry)
