"""Sorts results by what they measured, and keeps of each only what a trend needs."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from datetime import datetime
from typing import Any, TypeVar

from msgspec import Struct, field

from pathgauge.capacity.results import CapacityReport, is_lower_bound
from pathgauge.errors import Failure
from pathgauge.output.capacity.text import searches
from pathgauge.output.page.figures import Figure
from pathgauge.output.page.lines import asked_line, name_lines, own_network
from pathgauge.output.probes.registry_text import stream_words
from pathgauge.output.views import kind_of
from pathgauge.registry.results import DnsReport, LatencyReport, ProbeReport
from pathgauge.report import Caveat, Report

K = TypeVar("K")
Key = tuple[str, str]  # a direction or a stream's name, and a quantity

MOST_STREAMS = 12  # more than the registry has
_NO_CAUSE = Failure("unknown", "The result gives no cause.", "")
_UNRELIABLE = Caveat("unreliable", "A figure is marked as unreliable.")
_MISSED = Caveat("minimum_not_met", "The test did not reach the minimum that was set for it.")


class Run(Struct, frozen=True, kw_only=True, gc=False):
    """Rates are in Mbit/s, delays in ms and loss in percent."""

    at: datetime
    failure: Failure | None
    masked: bool
    note: str | None
    warnings: tuple[Caveat, ...]
    figures: tuple[tuple[Key, Figure], ...]
    network: str | None  # of this end


class Subject(Struct, kw_only=True):
    """One kind of measurement to one place, on one line."""

    title: str
    shown: Report  # in full: the latest, and if possible unmasked and complete
    shown_run: Run
    runs: list[Run] = field(default_factory=list)  # unmasked, and oldest first


class History(Struct, kw_only=True):
    subjects: list[Subject]  # those with the most runs first
    count: int
    masked: int
    repeated: int
    first_at: datetime
    last_at: datetime


def gather(reports: Iterable[Report]) -> History:
    """There must be at least one."""
    parts: defaultdict[str, dict[str | None, Subject]] = defaultdict(dict)  # by title and network
    seen: set[tuple[str, Run]] = set()
    repeated = 0
    for report in reports:
        title, run = ", ".join(filter(None, (_title(report), asked_line(report)))), _run(report)
        if (title, run) in seen:
            repeated += 1
            continue
        seen.add((title, run))
        single = Subject(title=title, shown=report, shown_run=run, runs=[run] * (not run.masked))
        _merge(parts[title], run.network, single)
    subjects: dict[str, Subject] = {}
    for title, by_network in parts.items():
        runs = sorted((run for each in by_network.values() for run in each.runs), key=_time)
        names = name_lines([run.network for run in runs])
        for network, part in by_network.items():
            part.title = ", ".join(filter(None, (title, names.get(network, names[None]))))
            _merge(subjects, part.title, part)
    for subject in subjects.values():
        subject.runs.sort(key=_time)
    return History(
        subjects=sorted(subjects.values(), key=lambda subject: -len(subject.runs)),
        count=len(seen),
        masked=sum(run.masked for _, run in seen),
        repeated=repeated,
        first_at=min(run.at for _, run in seen),
        last_at=max(run.at for _, run in seen),
    )


def _time(run: Run) -> datetime:
    return run.at


def _merge(subjects: dict[K, Subject], key: K, part: Subject) -> None:
    whole = subjects.setdefault(key, part)
    if whole is not part:
        whole.runs += part.runs
        if _rank(part.shown_run) >= _rank(whole.shown_run):
            whole.shown, whole.shown_run = part.shown, part.shown_run


def stream_names(report: ProbeReport) -> list[str]:
    """Each is distinct, so that two streams never share a line."""
    names, seen = [], Counter[str]()
    for stream in report.streams:
        dscp = stream.probes.dscp
        name = stream_words(stream.probes) + (f", DSCP {dscp}" if dscp else "")
        seen[name] += 1
        names.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return names


def stream_figures(report: ProbeReport, index: int) -> dict[str, Figure]:
    stream, figures = report.streams[index], {}
    doubted = {
        each.quantity for each in report.metrics if each.stream == index and not each.reliable
    }
    if (delays := stream.round_trip) and "round_trip" not in doubted:
        figures = {"median": Figure(1000 * delays.median_s), "p95": Figure(1000 * delays.p95_s)}
    if stream.sent and "round_trip_loss" not in doubted:
        figures["loss"] = Figure(100 * stream.lost / stream.sent)
    return figures


def _rank(run: Run) -> tuple[bool, bool, datetime]:
    return not run.masked, run.failure is None, run.at


def _title(report: Report) -> str:
    if isinstance(report, CapacityReport):
        return f"Capacity to {', '.join(sorted(report.hosts)) or 'an unnamed server'}"
    if isinstance(report, DnsReport):
        asked = f" for {report.name} {report.type}" if report.name else ""
        return f"DNS answers{asked} from {report.host or 'an unnamed resolver'}"
    if isinstance(report, LatencyReport):
        what = "Calibration on" if report.is_calibration else "Delay and loss to"
        return f"{what} {report.host or 'an unnamed host'}"
    return f"{kind_of(report).upper()} metrics"


def _run(report: Any) -> Run:
    at, figures = report.started_at, []
    if isinstance(report, CapacityReport):
        figures = list(_capacity_figures(report))
        warnings = [each for result in searches(report) for each in result.warnings]
        warnings += [_MISSED] * (report.threshold_met is False)
    else:
        metrics = getattr(report, "metrics", [])
        warnings = [*getattr(report, "warnings", [])]
        warnings += [_UNRELIABLE] * any(not each.reliable for each in metrics)
        if isinstance(report, ProbeReport):
            # Under --watch, every report has the whole run's start.
            at = min((stream.started_at for stream in report.streams), default=at)
            figures = list(_probe_figures(report)) if report.ok else []
        else:
            figures = [((m.name, ""), Figure(m.value)) for m in metrics if m.value is not None]
    return Run(
        at=at,
        failure=report.error or (None if report.ok else _NO_CAUSE),
        masked=report.masked,
        note=report.note,
        warnings=tuple(warnings),
        figures=tuple(figures),
        network=own_network(report),
    )


def _capacity_figures(report: CapacityReport) -> Iterator[tuple[Key, Figure]]:
    """A direction that ran to its end counts, even if the other one then failed."""
    for result in searches(report):
        if not result.valid or result.capacity_mbps is None:
            continue
        yield (result.direction, "rate"), Figure(result.capacity_mbps, is_lower_bound(result))
        ratio = result.at_maximum.loss_ratio if result.at_maximum else None
        others = {
            "loss": None if ratio is None else 100 * ratio,
            "idle": result.idle_rtt_ms,
            "loaded": result.loaded_rtt_ms,
        }
        for quantity, value in others.items():
            if value is not None:
                yield (result.direction, quantity), Figure(value)


def _probe_figures(report: ProbeReport) -> Iterator[tuple[Key, Figure]]:
    for index, name in enumerate(stream_names(report)[:MOST_STREAMS]):
        for quantity, figure in stream_figures(report, index).items():
            yield (name, quantity), figure
