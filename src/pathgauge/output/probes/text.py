"""A latency or DNS report for a person."""

from collections.abc import Iterator

from pathgauge.metrics.probes.results import (
    Delays,
    DnsReport,
    LatencyReport,
    Metric,
    ProbeProgress,
    ProbeReport,
    ProbeStream,
)
from pathgauge.output import words
from pathgauge.output.live import Frame
from pathgauge.output.probes.registry_text import label, stream_words


def value_text(metric: Metric) -> str:
    if metric.statistic == "raw":
        return f"{metric.samples} values"
    if metric.value is None:
        return "no figure"
    if metric.unit == "s":
        return words.delay(metric.value)
    return words.percent(metric.value / 100) if metric.unit == "%" else f"{metric.value:g}"


def figure_rows(metric: Metric, entry: str) -> Iterator[tuple[str, str, str]]:
    """Each figure's name, value and entry. The registry has none for the way back."""
    name = label(metric.quantity, metric.statistic)
    doubt = "" if metric.reliable else " (unreliable)"
    yield name, value_text(metric) + doubt, "custom" if metric.custom else entry
    if metric.quantity == "variation":
        value_s = metric.downstream_value
        text = "not checked" if value_s is None else words.delay(value_s) + doubt
        yield name.replace("upstream", "downstream"), text, "no entry"


def metric_rows(report: ProbeReport) -> list[list[str]]:
    return [list(row) for e in report.metrics for row in figure_rows(e, f"entry {e.entry}")]


def _spread(delays: Delays) -> str:
    figures = (delays.min_s, delays.median_s, delays.p95_s, delays.max_s)
    return "min {:.3f}, median {:.3f}, p95 {:.3f}, max {:.3f} ms".format(
        *(1000 * figure for figure in figures)
    )


def _loss(stream: ProbeStream) -> str:
    text = f"{stream.sent} sent, {stream.lost} lost"
    if stream.lost and stream.lost_forward is not None:
        text += f" ({stream.lost_forward} on the way there, {stream.lost_return} on the way back)"
    names = ("late", "duplicates", "unmatched", "truncated")
    counts = {name: getattr(stream, name) for name in names}
    return text + "".join(f", {count} {name}" for name, count in counts.items() if count)


def stream_facts(stream: ProbeStream) -> Iterator[str]:
    mode = f", {stream.twamp_mode} mode" if stream.twamp_mode else ""
    yield f"{stream_words(stream.probes)}{mode}: {_loss(stream)}"
    for code in stream.response_codes:
        yield f"{code.name} ({code.round_trip.samples}): {_spread(code.round_trip)}"
    if stream.round_trip and not stream.response_codes:
        yield f"round trip: {_spread(stream.round_trip)}"
    if stream.round_trip and stream.probes.protocol == "icmp":
        yield "delay variation: not checked in either direction, since that needs a reflector"
    if stream.holding:
        yield f"left out of it: the reflector's holding time, {words.delay(stream.holding.median_s)}"
    if drift_ppm := stream.timing.clock_drift_ppm:
        yield f"the far clock drifts by {drift_ppm:+.1f} ppm, which delay variation leaves out"
    if found := stream.calibration:
        low, high = words.delay(found.random_low_s), words.delay(found.random_high_s)
        yield f"on loopback: {words.delay(found.systematic_s)}, random error {low} to +{high}"


def remarks(report: ProbeReport) -> Iterator[tuple[str, str]]:
    for warning in report.warnings:
        yield "warning", warning.message
    if changes := dict.fromkeys(each for metric in report.metrics for each in metric.deviations):
        yield "custom", f"Not as registered: {'; '.join(changes)}."


def _details(report: ProbeReport) -> list[str]:
    lines = [""]
    for metric in report.metrics:
        value = "" if metric.value is None else f"{metric.value:.9f} {metric.unit}"
        lines += [metric.name, f"  {value or value_text(metric)}"]
    for stream in report.streams:
        span = f"{words.moment(stream.started_at)} to {words.moment(stream.ended_at)}"
        lines += ["", f"{stream.source} to {stream.destination}", span]
    return lines


def _singletons(stream: ProbeStream) -> list[str]:
    rows = [
        [str(each.sequence), each.time.isoformat(timespec="microseconds")]
        + [
            "lost" if each.lost else words.fixed(value, 9)
            for value in (each.round_trip_s, each.one_way_s)
        ]
        for each in stream.singletons or []
    ]
    return ["", *words.table([["Probe", "Sent", "Round trip s", "One way s"], *rows], 0)]


def summary_lines(report: ProbeReport, verbose: bool = False) -> list[str]:
    if not report.streams:
        return []
    lines = words.table(metric_rows(report))
    for stream in report.streams:
        first, *rest = stream_facts(stream)
        lines += [
            "",
            *words.paragraph(first),
            *(line for each in rest for line in words.paragraph(each, "  ")),
        ]
    if isinstance(report, LatencyReport) and report.public_address:
        lines += words.paragraph(f"The reflector saw this host as {report.public_address}.")
    lines.append("")
    for name, sentence in remarks(report):
        lines += words.paragraph(sentence, f"{name}: ")
    where = f"{report.name} {report.type} at " if isinstance(report, DnsReport) else ""
    if isinstance(report, LatencyReport) and report.is_calibration:
        where = "calibration on "
    errors_s = [each.timing_error_s for each in report.metrics if each.timing_error_s is not None]
    error = words.delay(max(errors_s, default=None))
    lines += words.paragraph(
        f"{where}{report.host}   {words.moment(report.started_at)}   timing error: {error}"
    )
    lines += words.context_lines(report) + (_details(report) if verbose else [])
    return lines + [
        line for each in report.streams if each.singletons for line in _singletons(each)
    ]


def progress_line(progress: ProbeProgress) -> str:
    return (
        f"{progress.elapsed_s:>4.0f} s   sent {progress.sent:<6} lost {progress.lost:<6}"
        f" round trip {words.delay(progress.round_trip_s)}"
    )


def live_frame(progress: ProbeProgress) -> Frame:
    number, delay_s = round(progress.elapsed_s), progress.round_trip_s
    rest = progress.planned_s, f"{number} s", f"sent {progress.sent}   lost {progress.lost}"
    return Frame("round trip", words.delay(delay_s), delay_s or 0, number, *rest)
