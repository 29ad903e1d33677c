"""A trace on the page: one run in full, and the trend of many."""

from math import prod

from pathgauge.metrics.trace.results import Hop, TraceReport
from pathgauge.output import words
from pathgauge.output.page import figures
from pathgauge.output.page.figures import Figure, counted
from pathgauge.output.page.parts import Key, Observed, Part, Remark, Table, Tile
from pathgauge.output.page.trend import Line, Trend
from pathgauge.output.trace import marks, text

TERMS = {
    "A hop": "is a router on the path, or the target. A link is blamed for loss or delay only if "
    "the effect carries on to the later hops. Switches and access points are not hops.",
    "The segments": "are home, up to your own router; access, from there to the provider's first "
    "hop; and beyond, which is all the rest.",
}
_ROUND_TRIP, _HOPS, _LOSS = ("target", "round_trip"), ("target", "hops"), ("target", "loss")
_PLACES = {
    "home": "in your own network",
    "access": "on the line to the provider",
    "beyond": "beyond the provider's first hop",
    None: "without a certain segment",
}
_FAULTS = {"loss": "Loss", "delay": "Added delay", "dscp": "A changed DSCP", "ecn": "A changed ECN"}
_FAULTS |= {"mtu": "A small MTU"}


def observe(report: TraceReport) -> Observed:
    seen: list[tuple[Key, Figure]] = []
    if report.reached and report.hops and (median_ms := report.hops[-1].median_ms) is not None:
        seen += [(_ROUND_TRIP, Figure(median_ms)), (_HOPS, Figure(len(report.hops)))]
    # A run without a finding has no figure for loss: it may have had too few probes.
    if losses := [each.loss_ratio for each in report.findings if each.loss_ratio]:
        seen.append((_LOSS, Figure(100 * (1 - prod(1 - each for each in losses)))))
    found = dict.fromkeys((each.what, _PLACES[each.segment]) for each in report.findings)
    seen += [(key, Figure(1)) for key in found]
    return Observed(
        f"Trace to {report.host or 'an unnamed host'}",
        seen,
        report.warnings,
        line=words.line_name(report.interface, report.source_address),
    )


def _row(hop: Hop) -> list[str]:
    return [
        str(hop.hop),
        " or ".join([hop.address or words.MISSING, *hop.other_addresses]),
        hop.name or "",
        hop.segment,
        *(words.MISSING if e is None else figures.delay(e) for e in (hop.median_ms, hop.max_ms)),
        text.whole_percent(hop.loss_ratio),
        ", ".join(text.labels(hop)),
    ]


def describe(report: TraceReport) -> Part:
    if not text.has_answers(report):
        return Part()
    part = Part(verdict=text.verdict(report))
    for label, sentence in text.remarks(report):
        part.remarks.append(
            Remark(label.capitalize(), sentence, "warning" if label == "warning" else "plain")
        )
    if report.reached and (median_ms := report.hops[-1].median_ms) is not None:
        part.tiles.append(Tile("Round trip", figures.delay(median_ms), "the median, to the target"))
    end = "to the target" if report.reached else "to the last that answered"
    part.tiles.append(Tile("Hops", str(len(report.hops)), end))
    heading = ["Hop", "Address", "Name", "Segment", "Median", "Longest", "Loss", "Remarks"]
    caption = f"{text.run_facts(report)}. Loss is that of the path up to the hop, if any was found."
    if report.public_address:
        caption += f" The target saw this host as {report.public_address}."
    part.tables.append(Table("Hops", heading, [_row(each) for each in report.hops], caption))
    if report.marks:
        part.tables.append(Table("Marks", ["", "Up", "Down"], marks.rows(report.marks)))
    return part


def describe_trend(part: Part, trend: Trend) -> None:
    runs = counted(len(trend.runs) - len(trend.failed_s), "run")
    for (what, where), values in sorted(trend.values.items(), key=lambda item: -len(item[1])):
        if what in _FAULTS:
            part.verdict.append(f"{_FAULTS[what]} was found {where} in {len(values):,} of {runs}.")
    if _ROUND_TRIP in trend.values:
        median = figures.delay(trend.at(_ROUND_TRIP, 0.5).value)
        part.verdict.append(f"The round trip to the target was typically {median}.")
        detail = f"median of {counted(len(trend.values[_ROUND_TRIP]), 'run')}"
        part.tiles.append(Tile("Round trip", median, detail))
        lines: list[Line] = [("", "first", _ROUND_TRIP)]
        part.plots += trend.plot("Round trip to the target", "ms", lines, wide=True)
        part.plots += trend.by_hour("Round trip by time of day", "ms", lines)
    part.tables = trend.tables(
        [
            ("Round trip", _ROUND_TRIP, figures.delay),
            ("Hops", _HOPS, "{:.0f}".format),
            ("Loss, where found", _LOSS, "{:.0f} %".format),
        ]
    )
