"""Sorts results by what they measured, and keeps of each only what a trend needs."""

from collections import defaultdict
from collections.abc import Iterable
from datetime import datetime
from operator import attrgetter
from typing import TypeVar

from msgspec import Struct, field

from pathgauge.base.errors import Failure
from pathgauge.base.report import Report
from pathgauge.output.kinds import kind_of
from pathgauge.output.page.lines import name_lines, network_of
from pathgauge.output.page.trend import TrendRun

K = TypeVar("K")
_NO_CAUSE = Failure("unknown", "The result gives no cause.", "")


class Subject(Struct, kw_only=True):
    """One kind of measurement to one place, on one line."""

    title: str
    shown: Report  # in full: the latest, and if possible unmasked and complete
    shown_run: TrendRun
    runs: list[TrendRun] = field(default_factory=list)  # unmasked, and oldest first


class History(Struct, kw_only=True):
    subjects: list[Subject]  # those with the most runs first
    count: int
    masked: int
    repeated: int
    first_at: datetime | None  # None if there is no result
    last_at: datetime | None


def gather(reports: Iterable[Report]) -> History:
    parts: defaultdict[str, dict[str | None, Subject]] = defaultdict(dict)  # by title and network
    seen: set[tuple[str, TrendRun]] = set()
    repeated = 0
    for report in reports:
        title, run = _run(report)
        if (title, run) in seen:
            repeated += 1
            continue
        seen.add((title, run))
        single = Subject(title=title, shown=report, shown_run=run, runs=[] if run.masked else [run])
        _merge(parts[title], run.network, single)
    subjects: dict[str, Subject] = {}
    for title, by_network in parts.items():
        runs = sorted(
            (run for each in by_network.values() for run in each.runs), key=attrgetter("at")
        )
        names = name_lines([run.network for run in runs])
        for network, part in by_network.items():
            part.title = ", ".join(filter(None, (title, names.get(network, names[None]))))
            _merge(subjects, part.title, part)
    for subject in subjects.values():
        subject.runs.sort(key=attrgetter("at"))
    return History(
        subjects=sorted(subjects.values(), key=lambda subject: -len(subject.runs)),
        count=len(seen),
        masked=sum(run.masked for _, run in seen),
        repeated=repeated,
        first_at=min(run.at for _, run in seen) if seen else None,
        last_at=max(run.at for _, run in seen) if seen else None,
    )


def _merge(subjects: dict[K, Subject], key: K, part: Subject) -> None:
    whole = subjects.setdefault(key, part)
    if whole is not part:
        whole.runs += part.runs
        if _rank(part.shown_run) >= _rank(whole.shown_run):
            whole.shown, whole.shown_run = part.shown, part.shown_run


def _rank(run: TrendRun) -> tuple[bool, bool, datetime]:
    return not run.masked, run.failure is None, run.at


def _run(report: Report) -> tuple[str, TrendRun]:
    seen = kind_of(report).page.observe(report)
    return ", ".join(filter(None, (seen.title, seen.line))), TrendRun(
        at=seen.at or report.started_at,
        failure=report.error or (None if report.ok else _NO_CAUSE),
        masked=report.masked,
        note=report.note,
        warnings=tuple(seen.warnings),
        figures=tuple(seen.figures),
        network=network_of(seen.own_end) if seen.own_end else None,
    )
