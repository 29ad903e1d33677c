"""The verdict on the page, with the evidence for it."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from math import nan
from statistics import median_low
from typing import Literal

from msgspec.structs import asdict

from pathgauge.base.zones import Zone
from pathgauge.metrics.capacity.settings import Direction
from pathgauge.metrics.evidence.line.log import Stretch
from pathgauge.metrics.evidence.results import ContractVerdict
from pathgauge.metrics.evidence.runs import REASONS, Run
from pathgauge.output import words
from pathgauge.output.capacity.page import NAMES, TONES
from pathgauge.output.evidence import text
from pathgauge.output.page import axes, figures, plot
from pathgauge.output.page.axes import Axis
from pathgauge.output.page.parts import Part, Remark, Table, Tile
from pathgauge.output.page.plot import Plot, Points, Series, Span

TERMS = {
    "An outage": "is a time of 2 s or more in which no probe was answered. Time in which the "
    "monitor was off or asleep, or your own network was down, is unobserved, and is in no figure.",
    "A bad spell": "is a time of loss or added delay between the tests.",
}
_LISTED_ROWS = 20
_TIMELINE_COLUMNS = 100


def describe(
    verdict: ContractVerdict, runs: Sequence[Run], stretches: list[Stretch], zone: Zone
) -> Part:
    """The runs and the stretches are the judged line's, in the verdict's period."""
    sentences = text.headline(verdict), text.availability_sentence(verdict)
    part = Part(verdict=list(filter(None, sentences)))
    for each in verdict.conditions:
        label = text.OUTCOMES[each.outcome].capitalize()
        part.remarks.append(
            Remark(label, each.text, "failed" if each.outcome == "short" else "plain")
        )
    part.remarks += [
        Remark(label.capitalize(), each) for label, each in text.remarks(verdict, zone)
    ]
    if not (verdict.first_at and verdict.last_at):
        return part
    first_s, last_s = verdict.first_at.timestamp(), verdict.last_at.timestamp()
    part.heading = f"{figures.period(zone.local(first_s), zone.local(last_s))} ({zone.name})"
    x = axes.dates(first_s, last_s, zone)
    if verdict.contract:
        for way, speeds in verdict.contract.speeds.items():
            own = [run for run in runs if run.direction == way and run.mbps is not None]
            levels = [(name, mbps) for name, mbps in asdict(speeds).items() if mbps]
            part.plots += _rate_plots(way, own, levels, x, zone)
            if rates := [run.mbps or 0 for run in own if not run.doubt]:
                detail = f"mean rate; median of {figures.counted(len(rates), 'run')}"
                part.tiles.append(
                    Tile(NAMES[way], words.rate(median_low(rates)), detail, TONES[way])
                )
    if verdict.availability is not None:
        tone: Literal["failed", "quiet"] = "failed" if verdict.outages else "quiet"
        detail = ""
        if longest := max(verdict.outages, key=lambda each: each.duration_s, default=None):
            length = figures.Figure(longest.duration_s, at_least=not longest.ended)
            detail = f"the longest {length.text(words.duration)}"
        basis = "of the observed time"
        if verdict.availability_at_best != verdict.availability:
            basis += f", and at best {text.share(verdict.availability_at_best)}"
        part.tiles.append(Tile("Availability", text.share(verdict.availability), basis))
        part.tiles.append(Tile("Outages", f"{len(verdict.outages):,}", detail, tone))
        part.plots += _line_plots(verdict, stretches, x)
    part.tables = list(_tables(verdict, zone))
    return part


def _rate_plots(
    way: Direction, runs: list[Run], levels: list[tuple[str, float]], x: Axis, zone: Zone
) -> list[Plot]:
    points = [(run.at_s, run.mbps) for run in runs if not run.doubt]
    bounds = [(run.at_s, run.mbps or 0) for run in runs if run.doubt]
    hours = defaultdict(list)
    for at_s, mbps in points:
        hours[zone.local(at_s).hour + 0.5].append(mbps or 0)
    hourly = Series("", TONES[way], [(hour, median_low(rates)) for hour, rates in hours.items()])
    series, name = Series("", TONES[way], points, bounds), NAMES[way]
    each_run = "Each point is a run's mean rate, after its ramp and any burst."
    by_hour = f"{name} by time of day", "Mbit/s", axes.hours(zone), [hourly]
    return [
        *plot.draw(
            f"{name} and the contract",
            "Mbit/s",
            x,
            [series],
            levels=levels,
            caption=each_run,
            wide=True,
        ),
        *plot.draw(
            *by_hour, levels=levels, caption="The median of each hour's mean rates.", wide=True
        ),
    ]


def _unobserved(stretches: list[Stretch], x: Axis) -> Iterator[Span]:
    """The parts of the axis that were mostly not observed."""
    first_s, width_s = stretches[0].from_s, (x.most - x.least) / _TIMELINE_COLUMNS
    until_s = first_s
    for each in stretches:
        if 2 * each.observed_s >= each.to_s - each.from_s:
            if each.from_s - until_s > width_s / 4:
                yield Span(until_s, each.from_s)
            until_s = max(until_s, each.to_s)
    if stretches[-1].to_s - until_s > width_s / 4:
        yield Span(until_s, stretches[-1].to_s)


def _line_plots(verdict: ContractVerdict, stretches: list[Stretch], x: Axis) -> list[Plot]:
    spans = list(_unobserved(stretches, x))
    for each in verdict.outages:
        from_s = each.started_at.timestamp()
        spans.append(Span(from_s, from_s + each.duration_s, tone="failed"))
    times_s = [(each.from_s + each.to_s) / 2 for each in stretches]
    delays_ms = [nan if each.median_ms is None else each.median_ms for each in stretches]
    line = Series("", "first", Points(times_s, delays_ms))
    usual = "Each value is the usual delay of a minute or more, so short peaks are not shown."
    caption = "Red marks an outage, and grey a time that was not observed."
    return [
        plot.timeline("Outages", x, spans, caption),
        *plot.draw("Delay between tests", "Round trip (ms)", x, [line], caption=usual, wide=True),
    ]


def _tables(verdict: ContractVerdict, zone: Zone) -> Iterator[Table]:
    def caption(count: int, which: str) -> str:
        more = f"These are the {which} of {count:,}. `pathgauge report --json` lists them all."
        return more if count > _LISTED_ROWS else ""

    if outages := verdict.outages:
        longest = sorted(outages, key=lambda each: -each.duration_s)[:_LISTED_ROWS]
        rows = text.outage_rows(sorted(longest, key=lambda each: each.started_at), zone)
        yield Table("Outages", ["From", "Length", "Where"], rows, caption(len(outages), "longest"))
    if spells := verdict.bad_spells:
        worst = sorted(spells, key=lambda each: -each.duration_s)[:_LISTED_ROWS]
        rows = text.spell_rows(sorted(worst, key=lambda each: each.started_at), zone)
        heading = ["From", "Length", "Loss", "Worst delay", "Where"]
        yield Table("Bad spells", heading, rows, caption(len(spells), "longest"))
    for title, runs in (("Runs left out", verdict.left_out), ("Doubtful runs", verdict.doubtful)):
        if not (latest := runs[-_LISTED_ROWS:]):
            continue
        rows = [
            [text.when(e.started_at, zone), NAMES[e.direction], REASONS[e.reason]] for e in latest
        ]
        heading = ["Started", "Direction", "Reason"]
        yield Table(title, heading, rows, caption(len(runs), "latest"))
