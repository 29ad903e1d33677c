"""A verdict for a person."""

from collections import Counter
from collections.abc import Iterator
from datetime import datetime
from itertools import chain
from math import floor

from pathgauge.base.zones import Zone
from pathgauge.metrics.evidence.line.account import is_sure
from pathgauge.metrics.evidence.records import BadSpell, Outage
from pathgauge.metrics.evidence.results import ContractVerdict, LeftOut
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
    "disk_full": "the history could not be written",
}
_PLACES = {
    "home": "your own network",
    "server": "the server",
    "access": "the access line",
    "beyond": "beyond the first hop",
    "line": "beyond your router",
}
_LISTED_ROWS = 10


def when(moment: datetime, zone: Zone) -> str:
    return f"{zone.local(moment.timestamp()):%Y-%m-%d %H:%M:%S %Z}"


def headline(verdict: ContractVerdict) -> str | None:
    return verdict.outcome and f"{_HEADLINES[verdict.outcome]}, by the {verdict.rule} rule."


def share(availability: float | None) -> str:
    """Rounded down, so that a line with an outage never shows 100 %."""
    return f"{floor((availability or 0) * 100_000) / 1000:g} %"


def availability_sentence(verdict: ContractVerdict) -> str | None:
    if verdict.availability is None:
        return None
    down_s = sum(each.duration_s for each in verdict.outages)
    outages = f"{counted(len(verdict.outages), 'outage')}, of {words.duration(down_s)} in all"
    at_best = ""
    if verdict.availability_at_best != verdict.availability:
        at_best = "If the outages that were not placed had other causes, it was up for "
        at_best += f"{share(verdict.availability_at_best)}. "
    if verdict.probe_loss_ratio:
        at_best += (
            f"Outside outages, {words.percent(verdict.probe_loss_ratio)} of the probes were lost"
        )
        count = len(verdict.bad_spells)
        at_best += f", with {counted(count, 'bad spell')}. " if count else ". "
    return (
        f"The line was up for {share(verdict.availability)} of the {words.duration(verdict.observed_s)} "
        f"that were observed, with {outages if verdict.outages else 'no outage'}. "
        f"{at_best}Another {words.duration(verdict.unobserved_s)} went unobserved."
    )


def remarks(verdict: ContractVerdict, zone: Zone) -> Iterator[tuple[str, str]]:
    if verdict.needs:
        yield "needed", verdict.needs
    for way in dict.fromkeys(each.direction for each in verdict.campaigns):
        latest, *earlier = (each for each in verdict.campaigns if each.direction == way)
        text = f"The {way}load is judged on {', '.join(map(str, latest.days))}."
        noun = "week" if verdict.rule == "fcc" else "campaign"
        if noun == "week":
            text = f"The {way}load is judged from {latest.days[0]} to {latest.days[-1]}."
        short = sum(each.outcome == "short" for each in earlier)
        if earlier:
            text += f" Of {len(earlier)} earlier {noun}s, {short} fell short."
        yield noun, text
    for (reason, way), count in Counter((e.reason, e.direction) for e in verdict.left_out).items():
        yield "left out", f"{counted(count, f'{way}load run')}: {REASONS[reason]}."
    for (reason, way), count in Counter((e.reason, e.direction) for e in verdict.doubtful).items():
        yield (
            "doubtful",
            f"{counted(count, f'{way}load run')}, counted both ways: {REASONS[reason]}.",
        )
    for cause, count in verdict.postponed.items():
        yield "put off", f"A test was put off {counted(count, 'time')}, because {_CAUSES[cause]}."
    if count := len(verdict.server_outages):
        yield "server", f"The server was down {counted(count, 'time')} while the line worked."
    if count := len(verdict.home_outages):
        length = words.duration(sum(each.duration_s for each in verdict.home_outages))
        text = f"Your own network was down {counted(count, 'time')}, for {length} in all."
        yield "home", f"{text} That does not count against the line."
    if backed_s := [each.fallback_s for each in verdict.outages if each.fallback_s]:
        text = f"In {counted(len(backed_s), 'outage')} the home fell back on another line, for "
        yield "fallback", f"{text}{words.duration(sum(backed_s))}. The main line counts as down."
    if verdict.other_lines_s:
        text = f"For {words.duration(verdict.other_lines_s)} the monitor watched another line."
        yield "other line", f"{text} That time is in no figure. Choose it with --until."
    if verdict.since or verdict.until:
        edges = ("from", verdict.since), ("before", verdict.until)
        text = " and ".join(f"{word} {when(at, zone)}" for word, at in edges if at)
        yield "chosen", f"Only the time {text} is shown."
    for span in verdict.excluded:
        yield "excluded", f"{when(span.since, zone)} to {when(span.until, zone)}"
    yield from (("note", each) for each in verdict.notes)


def _start_and_length(fault: Outage | BadSpell, zone: Zone) -> list[str]:
    length = ("" if fault.ended else "at least ") + words.duration(fault.duration_s)
    return [when(fault.started_at, zone), length]


def _place(fault: Outage | BadSpell) -> str:
    if fault.cause is None or (isinstance(fault, Outage) and not is_sure(fault)):
        return "not placed"
    return _PLACES[(fault.cause == "line" and fault.segment) or fault.cause]


def outage_rows(outages: list[Outage], zone: Zone) -> list[list[str]]:
    return [[*_start_and_length(each, zone), _place(each)] for each in outages]


def spell_rows(spells: list[BadSpell], zone: Zone) -> list[list[str]]:
    return [
        [
            *_start_and_length(each, zone),
            words.percent(each.loss_ratio),
            "none" if each.max_delay_ms is None else f"{each.max_delay_ms:.0f} ms",
            _place(each),
        ]
        for each in spells
    ]


def _listing(noun: str, columns: list[str], rows: list[list[str]], count: int) -> list[str]:
    title = f"{noun} from" if len(rows) == count else f"latest {noun}s (-v lists all)"
    return words.table([[title, *columns], *rows]) if rows else []


def _run_lines(title: str, runs: list[LeftOut], zone: Zone) -> Iterator[str]:
    """One at a time, since ten years have too many for a table in memory."""
    rows = ((when(each.started_at, zone), each.direction, each.reason) for each in runs)
    width = max(len(when(each.started_at, zone)) for each in runs)
    for at, direction, reason in chain([(title, "direction", "reason")], rows):
        yield f"{at:<{width}}  {direction:<9}  {reason}"


def summary_lines(verdict: ContractVerdict, zone: Zone, verbose: bool = False) -> Iterator[str]:
    if text := headline(verdict):
        yield from (*words.paragraph(text), "")
    width = max((len(OUTCOMES[each.outcome]) for each in verdict.conditions), default=0) + 2
    for each in verdict.conditions:
        yield from words.paragraph(each.text, f"{OUTCOMES[each.outcome]}:".ljust(width))
    if verdict.conditions:
        yield ""
    if sentence := availability_sentence(verdict):
        first, outages, spells = (
            0 if verbose else -_LISTED_ROWS,
            verdict.outages,
            verdict.bad_spells,
        )
        yield from words.paragraph(sentence)
        columns = ["length", "where"]
        yield from _listing("outage", columns, outage_rows(outages[first:], zone), len(outages))
        columns = ["length", "loss", "delay", "where"]
        yield from _listing("bad spell", columns, spell_rows(spells[first:], zone), len(spells))
        yield ""
    for label, sentence in remarks(verdict, zone):
        yield from words.paragraph(sentence, f"{label}: ")
    for title, runs in (("left out", verdict.left_out), ("doubtful", verdict.doubtful)):
        if verbose and runs:
            yield from _run_lines(title, runs, zone)
    if verdict.first_at and verdict.last_at:
        span = f"{when(verdict.first_at, zone)} to {when(verdict.last_at, zone)} ({zone.name})"
        yield from words.paragraph(span, "period: ")
