"""A capacity report for a person."""

from pathgauge.capacity.results import CapacityProgress, CapacityReport, CapacityResult
from pathgauge.output import words


def _row(result: CapacityResult) -> list[str]:
    peak = result.at_maximum
    return [
        result.direction,
        words.rate(result.capacity_mbps) + ("" if result.valid else " (invalid)"),
        words.percent(peak.loss_ratio) if peak else words.MISSING,
        words.span_ms(peak.rtt_min_ms, peak.rtt_max_ms) if peak else words.MISSING,
        words.volume(result.ip_bytes),
    ]


def summary_lines(report: CapacityReport) -> list[str]:
    if not report.results:
        return []
    lines = words.table(
        [["", "capacity", "loss", "round trip", "data"], *map(_row, report.results)]
    )
    lines.append("")
    for warning in dict.fromkeys(each for result in report.results for each in result.warnings):
        lines += words.paragraph(warning.message, "warning: ")
    first = report.results[0]
    return lines + words.paragraph(f"server: {', '.join(report.hosts)}   engine: {first.engine}")


def progress_line(progress: CapacityProgress) -> str:
    done = progress.sub_interval
    return (
        f"{progress.direction:<4} {progress.phase:<6} {done.number:>3}/{progress.planned:<3}"
        f"{words.rate(done.mbps):>16}   loss {words.percent(done.loss_ratio):>7}"
        f"   round trip {words.span_ms(done.rtt_min_ms, done.rtt_max_ms)}"
    )
