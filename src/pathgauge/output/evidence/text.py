"""A verdict for a person."""

from collections import Counter
from collections.abc import Iterator
from datetime import datetime
from math import floor

from pathgauge.base.zones import Zone
from pathgauge.metrics.evidence.records import Outage
from pathgauge.metrics.evidence.results import ContractVerdict
from pathgauge.metrics.evidence.runs import REASONS
from pathgauge.output import words
from pathgauge.output.page.figures import counted

OUTCOMES = {"met": "met", "short": "short", "not_enough_data": "not enough data"}
_HEADLINES = {
    "met": "The line meets its contract",
    "short": "The line falls short of its contract",
    "not_enough_data": "There is not enough data to judge the contract",
}
_CAUSES = {
    "busy": "the line was busy",
    "data_budget": "of the data budget",
    "outage": "the line was down",
    "disk_full": "the disk was full",
}
_LISTED_OUTAGES = 10


def when(moment: datetime, zone: Zone) -> str:
    return f"{zone.local(moment.timestamp()):%Y-%m-%d %H:%M:%S %Z}"


def headline(verdict: ContractVerdict) -> str | None:
    return verdict.outcome and f"{_HEADLINES[verdict.outcome]}, by the {verdict.rule} rule."


def availability(verdict: ContractVerdict) -> str:
    """Rounded down, so that a line with an outage never shows 100 %."""
    return f"{floor((verdict.availability or 0) * 100_000) / 1000:g} %"


def availability_sentence(verdict: ContractVerdict) -> str | None:
    if verdict.availability is None:
        return None
    down_s = sum(each.duration_s for each in verdict.outages)
    outages = f"{counted(len(verdict.outages), 'outage')}, of {words.duration(down_s)} in all"
    return (
        f"The line was up for {availability(verdict)} of the {words.duration(verdict.observed_s)} "
        f"that were observed, with {outages if verdict.outages else 'no outage'}. "
        f"Another {words.duration(verdict.unobserved_s)} went unobserved."
    )


def remarks(verdict: ContractVerdict) -> Iterator[tuple[str, str]]:
    if verdict.needs:
        yield "needed", verdict.needs
    for way in dict.fromkeys(each.direction for each in verdict.campaigns):
        latest, *earlier = (each for each in verdict.campaigns if each.direction == way)
        text = f"The {way}load is judged on {', '.join(map(str, latest.days))}."
        short = sum(each.outcome == "short" for each in earlier)
        if earlier:
            text += f" Of {len(earlier)} earlier campaigns, {short} fell short."
        yield "campaign", text
    for (reason, way), count in Counter((e.reason, e.direction) for e in verdict.left_out).items():
        yield "left out", f"{counted(count, f'{way}load run')}: {REASONS[reason]}."
    for cause, count in verdict.postponed.items():
        yield "put off", f"A test was put off {counted(count, 'time')}, because {_CAUSES[cause]}."
    if count := len(verdict.server_outages):
        yield "server", f"The server was down {counted(count, 'time')} while the line worked."
    yield from (("note", each) for each in verdict.notes)


def outage_rows(outages: list[Outage], zone: Zone) -> list[list[str]]:
    return [
        [
            when(each.started_at, zone),
            ("" if each.ended else "at least ") + words.duration(each.duration_s),
        ]
        for each in outages
    ]


def summary_lines(verdict: ContractVerdict, zone: Zone, verbose: bool = False) -> list[str]:
    lines = [*words.paragraph(text), ""] if (text := headline(verdict)) else []
    width = max((len(OUTCOMES[each.outcome]) for each in verdict.conditions), default=0) + 2
    for each in verdict.conditions:
        lines += words.paragraph(each.text, f"{OUTCOMES[each.outcome]}:".ljust(width))
    if verdict.conditions:
        lines.append("")
    if sentence := availability_sentence(verdict):
        shown = verdict.outages if verbose else verdict.outages[-_LISTED_OUTAGES:]
        title = (
            "outage from" if len(shown) == len(verdict.outages) else "latest outages (-v lists all)"
        )
        table = words.table([[title, "length"], *outage_rows(shown, zone)]) if shown else []
        lines += [*words.paragraph(sentence), *table, ""]
    for label, sentence in remarks(verdict):
        lines += words.paragraph(sentence, f"{label}: ")
    if verbose and verdict.left_out:
        rows = [[when(e.started_at, zone), e.direction, e.reason] for e in verdict.left_out]
        lines += words.table([["left out", "direction", "reason"], *rows], 3)
    if verdict.first_at and verdict.last_at:
        span = f"{when(verdict.first_at, zone)} to {when(verdict.last_at, zone)} ({zone.name})"
        lines += words.paragraph(span, "period: ")
    return lines
