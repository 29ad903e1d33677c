"""The tables and the context of RFC 9097 §9."""

from msgspec.structs import asdict

from pathgauge.metrics.capacity.analysis.mean_rate import steady_mean_mbps
from pathgauge.metrics.capacity.results import CapacityReport, CapacityResult, SubInterval
from pathgauge.output import words

_FIGURES = ["Mbit/s", "Loss ratio", "RTT min ms", "RTT max ms"]


def _figures(each: SubInterval | None) -> list[str]:
    values = (each.mbps, each.loss_ratio, each.rtt_min_ms, each.rtt_max_ms) if each else [None] * 4
    return [words.fixed(value, digits) for value, digits in zip(values, (2, 4, 0, 0), strict=True)]


def _maxima(result: CapacityResult) -> list[list[str]]:
    rows = [(result.method, result.at_maximum), ("qualified", result.at_qualified)]
    rows += [("whole test", result.whole_test)] if result.whole_test else []
    if len(result.modes) > 1:
        rows += [(f"{mode.from_s:g}-{mode.to_s:g} s", mode.at_maximum) for mode in result.modes]
    name = f"{result.direction} {result.phase}"
    return [[name, label, str(len(result.flows)), *_figures(each)] for label, each in rows]


def _sub_intervals(result: CapacityResult) -> list[str]:
    rows = [
        [f"{each.from_s:g}", *_figures(each), str(each.reordered), str(each.duplicates)]
        for each in result.sub_intervals
    ]
    return words.table([["From s", *_FIGURES, "Reordered", "Duplicates"], *rows], 0)


def _sender_rates(result: CapacityResult) -> list[str]:
    if not result.sender_mbps or not result.sender_interval_s:
        return ["The sender's bit rate is known only to the sender: see the server's JSON log."]
    flows = [(str(at), flow.sender_mbps or []) for at, flow in enumerate(result.flows, 1)]
    series = [*(flows if len(flows) > 1 else []), ("Agg", result.sender_mbps)]
    rows = [
        [name, f"{slot * result.sender_interval_s:.2f}", f"{rates[slot]:.2f}"]
        for slot in range(len(result.sender_mbps))
        for name, rates in series
        if slot < len(rates)
    ]
    title = f"IP-Layer Sender Bit Rate, st = {result.sender_interval_s:g} s"
    return [title, *words.table([["Flow", "stn s", "Sender Mbit/s"], *rows])]


def _context(result: CapacityResult) -> list[str]:
    lines = [f"Started {words.moment(result.started_at)}"]
    if result.maximum_at:
        lines[0] += f"; maximum at {words.moment(result.maximum_at)}"
    lines.append(
        f"{'Valid' if result.valid else 'Invalid'}; limited by {result.limited_by or 'unknown'}; "
        f"{words.volume(result.ip_bytes)} of load"
    )
    if (mean_mbps := steady_mean_mbps(result)) is not None:
        lines.append(f"Mean rate after the ramp and any burst: {words.rate(mean_mbps)}")
    if result.largest_packet_bytes:
        lines.append(f"Largest load packet: {result.largest_packet_bytes} bytes")
    for number, flow in enumerate(result.flows, 1):
        lines += words.paragraph(f"client {flow.client}, server {flow.server}", f"Flow {number}: ")
    settings = asdict(result.granted).items()
    text = " ".join(f"{name}={value}" for name, value in settings if value is not None)
    return lines + words.paragraph(text, "Parameters: ")


def table_lines(report: CapacityReport) -> list[str]:
    rows = [row for result in report.results for row in _maxima(result)]
    lines = ["", "Maximum IP-Layer Capacity"]
    lines += words.table([["Phase", "Figure", "Flows", *_FIGURES], *rows], 2)
    for result in report.results:
        lines += ["", f"{result.direction} {result.phase}".capitalize(), *_context(result)]
        lines += ["", *_sub_intervals(result), "", *_sender_rates(result)]
    return lines
