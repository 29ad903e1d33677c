"""Figures and tables as plain text."""

import os
import textwrap
from collections.abc import Sequence
from datetime import datetime
from typing import Any

from pathgauge.base.report import Report
from pathgauge.base.text import printable
from pathgauge.metrics.capacity.conditions import Conditions

WIDTH, _LEAST_WIDTH = 80, 40
MISSING = "-"


def rate(mbps: float | None) -> str:
    if mbps is None:
        return "no figure"
    return f"{mbps / 1000:.2f} Gbit/s" if mbps >= 10_000 else f"{mbps:.2f} Mbit/s"


def percent(ratio: float | None) -> str:
    if ratio is None:
        return MISSING
    return "<0.01 %" if 0 < ratio < 0.00005 else f"{ratio * 100:.2f} %"


def span_ms(least: float | None, most: float | None) -> str:
    return MISSING if least is None or most is None else f"{least:.0f}-{most:.0f} ms"


def whole_ms(value_ms: float | None) -> str:
    if value_ms is None:
        return MISSING
    return f"{value_ms:.0f} ms" if value_ms >= 0.5 else "<1 ms"


def delay(value_s: float | None) -> str:
    return MISSING if value_s is None else f"{value_s * 1000:.3f} ms"


def short_delay(value_s: float | None) -> str:
    return MISSING if value_s is None else f"{value_s * 1000:.{2 if value_s < 0.1 else 0}f} ms"


def fixed(value: float | None, digits: int) -> str:
    return MISSING if value is None else f"{value:.{digits}f}"


def moment(when: datetime) -> str:
    return when.isoformat(timespec="seconds")


def volume(count_bytes: int) -> str:
    return f"{count_bytes / 1e9:.2f} GB" if count_bytes >= 1e9 else f"{count_bytes / 1e6:.1f} MB"


def table(rows: Sequence[Sequence[str]], left_columns: int = 1) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(
            cell.ljust(width) if at < left_columns else cell.rjust(width)
            for at, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    ]


def _columns() -> int:
    try:
        return max(_LEAST_WIDTH, min(os.get_terminal_size().columns or WIDTH, WIDTH))
    except (OSError, ValueError):  # not a terminal
        return WIDTH


def paragraph(text: str, label: str = "") -> list[str]:
    return textwrap.wrap(
        printable(text),
        _columns(),
        initial_indent=label,
        subsequent_indent=" " * len(label),
        break_long_words=False,
        break_on_hyphens=False,
    )


def line_name(interface: str | None, source_address: str | None) -> str:
    parts = {"on": interface, "from": source_address}
    return " ".join(f"{word} {value}" for word, value in parts.items() if value)


def context_lines(report: Report) -> list[str]:
    line = line_name(getattr(report, "interface", None), getattr(report, "source_address", None))
    lines = paragraph(line, "line: ") if line else []
    lines += paragraph(report.note, "note: ") if report.note else []
    lines += ["masked: leave this result out of further processing"] if report.masked else []
    return lines


def capture_name(file: str) -> str:
    return "standard input" if file == "-" else file


def capture_lines(report: Any) -> list[str]:
    when = f"   {moment(report.started_at)}" if report.frames else ""
    return paragraph(
        f"{capture_name(report.file)}{when}   frames: {report.frames}"
    ) + context_lines(report)


def conditions_lines(conditions: Conditions | None) -> list[str]:
    if conditions is None or conditions.interface is None:
        return []
    speed = conditions.link_mbps and f"{conditions.link_mbps:g} Mbit/s"
    text = ", ".join(filter(None, (conditions.interface, conditions.medium, speed or None)))
    if conditions.other_traffic_mbps is not None:
        text += f"   other traffic: {rate(conditions.other_traffic_mbps)}"
    return paragraph(text, "interface: ")


def duration(seconds: float) -> str:
    for unit, unit_s in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * unit_s:
            return f"{seconds / unit_s:.1f} {unit}"
    return f"{seconds:.1f} s"
