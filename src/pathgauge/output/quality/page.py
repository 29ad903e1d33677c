"""Delay under load on the page: one test in full, and the trend of many."""

from itertools import groupby

from pathgauge.base.caveats import has_warning
from pathgauge.metrics.quality.results import QualityReport
from pathgauge.output import words
from pathgauge.output.capacity.page import NAMES, TONES
from pathgauge.output.page import axes, plot
from pathgauge.output.page.figures import Figure, counted
from pathgauge.output.page.parts import Key, Observed, Part, Remark, Table, Tile
from pathgauge.output.page.plot import Plot, Series, Span
from pathgauge.output.page.trend import Line, Trend
from pathgauge.output.quality import text

TERMS = {
    "Added delay": "is how much longer a round trip takes while the line is full: the 95th "
    "percentile under load, less the idle median. It comes from packets that wait in a buffer.",
    "The grade": "is A+ under 5 ms of added delay, A under 30, B under 60, C under 200, D under "
    "400, and otherwise F.",
}


def observe(report: QualityReport) -> Observed:
    is_busy = has_warning(report.warnings, "already_queued", "shared")
    figures: list[tuple[Key, Figure]] = [
        ((each.name, "added"), Figure(each.added_ms, each.at_least or is_busy))
        for each in report.phases[1:]
    ]
    return Observed(
        f"Delay under load to {report.host or 'an unnamed server'}",
        figures,
        report.warnings,
        report.method.client if report.method else None,
        words.line_name(report.interface, report.source_address),
    )


def describe(report: QualityReport) -> Part:
    part = Part(plots=_plots(report))
    for label, sentence in text.remarks(report):
        level = "plain" if label in ("advice", "bottleneck") else "warning"
        part.remarks.append(Remark(label.capitalize(), sentence, level))  # type: ignore[arg-type]
    if report.grade and report.phases:
        part.verdict.append(text.headline(report))
        part.tiles.append(Tile("Grade", text.grade_text(report), "from A+ to F"))
        heading, *rows = text.score_rows(report)
        heading = [name[0].upper() + name[1:] for name in heading]
        part.tables.append(Table("Applications", heading, rows, text.scores_caption(report)))
    for each in report.phases:
        if each.name == "idle":
            median = words.whole_ms(each.round_trip_ms.p50)
            part.tiles.append(Tile("Idle round trip", median, "the median"))
        elif each.name in NAMES:
            detail = f"at {words.rate(each.down_mbps or each.up_mbps)}"
            label, added = f"{NAMES[each.name]} adds", words.whole_ms(each.added_ms)
            part.tiles.append(Tile(label, added, detail, TONES[each.name], each.at_least))
    if report.phases:
        heading, *rows = text.phase_rows(report)
        heading = [name[0].upper() + name[1:] for name in heading]
        caption = " ".join(words.conditions_lines(report.conditions)).replace(
            "interface:", "Interface:"
        )
        part.tables.append(Table("Phases", heading, rows, caption))
    return part


def _plots(report: QualityReport) -> list[Plot]:
    points = report.timeline
    x = axes.linear(0, max((each.at_s for each in points), default=0), "Time into the test (s)")
    runs = ((name, [each.at_s for each in run]) for name, run in groupby(points, lambda e: e.phase))
    spans = [Span(times_s[0], times_s[-1], name) for name, times_s in runs if name]
    delays = [Series("", "first", [(each.at_s, each.round_trip_ms) for each in points])]
    rates = [
        Series(name, TONES[way], [(each.at_s, getattr(each, f"{way}_mbps")) for each in points])
        for way, name in NAMES.items()
    ]
    return [
        *plot.draw("Delay", "Round trip (ms)", x, delays, spans=spans, wide=True),
        *plot.draw("Load", "Mbit/s", x, rates, spans=spans, wide=True),
    ]


def describe_trend(part: Part, trend: Trend) -> None:
    lines: list[Line] = [(name, TONES[way], (way, "added")) for way, name in NAMES.items()]
    lines = [line for line in lines if line[2] in trend.values]
    for name, tone, key in lines:
        median = trend.at(key, 0.5)
        part.verdict.append(f"A full {name.lower()} typically added {median.text(words.whole_ms)}.")
        detail = f"median of {counted(len(trend.values[key]), 'run')}"
        figure = words.whole_ms(median.value)
        part.tiles.append(Tile(f"{name} adds", figure, detail, tone, median.at_least))
    part.plots += trend.plot("Added delay", "ms", lines, wide=True)
    part.plots += trend.by_hour("Added delay by time of day", "ms", lines)
    part.tables = trend.tables([(f"{name} adds", key, words.whole_ms) for name, _, key in lines])
