"""Puts the page together. Jinja2 is an extra, so it is imported only here, and late."""

import re
from base64 import b64encode
from collections.abc import Iterator
from functools import cache
from hashlib import sha256
from importlib.resources import files
from typing import TYPE_CHECKING

from pathgauge._version import __version__
from pathgauge.base.report import MAX_NOTE_CHARACTERS
from pathgauge.base.text import printable
from pathgauge.base.zones import UNIVERSAL, Zone
from pathgauge.output.evidence.page import TERMS as VERDICT_TERMS
from pathgauge.output.kinds import kind_of
from pathgauge.output.page import figures
from pathgauge.output.page.figures import counted
from pathgauge.output.page.history import History, Subject
from pathgauge.output.page.parts import Part, Remark, Tile
from pathgauge.output.page.trend import Trend, remarks_on

if TYPE_CHECKING:
    from jinja2 import Template

# These limits bound the size of the page, whatever the input.
MOST_SUBJECTS = 20
_MAX_REMARKS = 30
_MAX_ROWS = 200
_FIGURE = re.compile(r"(\d[\d.]{0,9} (?:[MG]bit/s|ms|%))")  # never split over two lines
# Of any one text: the longest note fits with room to spare.
_MAX_CHARACTERS = 2 * MAX_NOTE_CHARACTERS


def render(
    history: History, skipped: int = 0, zone: Zone = UNIVERSAL, verdict: Part | None = None
) -> str:
    """`skipped` counts what the files held that could not be read."""
    style = _source("page.css")
    subjects = history.subjects[:MOST_SUBJECTS]
    ends = [zone.local(each) for each in (history.first_s, history.last_s) if each is not None]
    terms = {k: v for e in subjects for k, v in kind_of(e.latest.report).page.TERMS.items()}
    return _template().render(
        style=style,
        style_hash=b64encode(sha256(style.encode()).digest()).decode(),
        extent=counted(history.count, "result") + (f", {figures.period(*ends)}" if ends else ""),
        omissions=list(_omissions(history, skipped)),
        verdict=verdict,
        sections=[(subject.title, _parts(subject, zone)) for subject in subjects],
        terms=terms | (VERDICT_TERMS if verdict else {}),
        most_remarks=_MAX_REMARKS,
        most_rows=_MAX_ROWS,
        version=__version__,
    )


def _source(name: str) -> str:
    return (files(__package__) / "templates" / name).read_text("utf-8")


@cache
def _template() -> "Template":
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(_source),
        autoescape=True,
        finalize=_as_text,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["around_figures"] = lambda text: _FIGURE.split(str(_as_text(text)))
    return environment.get_template("page.html")


def _as_text(value: object) -> object:
    """Escape control characters too: HTML escaping leaves bidirectional overrides in place."""
    if type(value) is not str:  # numbers, and the templates' own markup
        return value
    text = re.sub(r"\s", " ", value[:_MAX_CHARACTERS])  # a pasted no-break space is harmless
    return printable(text) + ("…" if len(value) > _MAX_CHARACTERS else "")


def _omissions(history: History, skipped: int) -> Iterator[str]:
    if history.masked:
        yield f"Left out of the trends: {counted(history.masked, 'masked result')}."
    if history.repeated:
        yield f"Left out, so that each counts once: {counted(history.repeated, 'repeated result')}."
    if skipped:
        yield f"Left out as damaged or unreadable: {counted(skipped, 'record')} in the files."
    if rest := history.subjects[MOST_SUBJECTS:]:
        yield f"Left out for space: {counted(len(rest), 'more destination')}, with the fewest runs."


def _parts(subject: Subject, zone: Zone) -> list[Part]:
    run = _one_run(subject, zone)
    if len(subject.runs) < 2:
        return [run]
    is_last = subject.latest.failure or subject.runs.traits[-1].failure is None
    which = "run" if is_last else "complete run"
    run.heading = f"The latest {which}, {run.heading}"
    return [describe_trend(subject, zone), run]


def _one_run(subject: Subject, zone: Zone) -> Part:
    report, run = subject.latest.report, subject.latest
    part = kind_of(report).page.describe(report)
    part.heading = figures.moment(zone.local(run.at_s))
    first = []
    if run.failure:
        part.verdict.insert(0, "The run failed.")
        first.append(Remark("Failed", f"{run.failure.message} {run.failure.hint}", "failed"))
    elif not part.verdict and not part.tables:
        part.verdict.append("The run gave no figure.")
    if report.masked:
        first.append(Remark("Masked", "This result was marked to be left out.", "warning"))
    if report.note:
        first.append(Remark("Note", report.note))
    part.remarks[:0] = first
    return part


def describe_trend(subject: Subject, zone: Zone = UNIVERSAL) -> Part:
    runs = subject.runs
    trend = Trend(runs, zone)
    part = Part(
        heading=f"{counted(len(runs), 'run')}, {figures.period(*(zone.local(runs.times_s[at]) for at in (0, -1)))}"
    )
    kind_of(subject.latest.report).page.describe_trend(part, trend)
    failed, of_all = len(trend.failed_s), f"of {len(runs):,} runs"
    part.verdict.append(f"{failed:,} {of_all} failed." if failed else "No run failed.")
    if runs.traits[-1].failure is not None and failed < len(runs):
        part.verdict.append("The latest run is among them." if failed > 1 else "It was the latest.")
    part.tiles.append(Tile("Failed runs", f"{failed:,}", of_all, "failed" if failed else "quiet"))
    part.remarks[:0] = remarks_on(runs, zone)
    return part
