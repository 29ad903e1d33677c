"""Sorts results by what they measured, and keeps of each only what a trend needs."""

import marshal
import zlib
from array import array
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import lru_cache
from heapq import merge
from itertools import repeat
from math import inf
from operator import attrgetter, itemgetter

import msgspec
from msgspec import Struct

from pathgauge.base.errors import Failure
from pathgauge.base.report import Report
from pathgauge.output.kinds import kind_of
from pathgauge.output.page.lines import name_lines, network_of
from pathgauge.output.page.parts import Key, Observed
from pathgauge.output.page.runs import Runs, Traits, TrendRun, joined, keep_latest

_NO_CAUSE = Failure("unknown", "The result gives no cause.", "")
_MAX_UNPACKED = 100  # whole results. A line with a new address each day would hold thousands.


class Subject(Struct, kw_only=True):
    """One kind of measurement to one place, on one line."""

    title: str
    runs: Runs  # unmasked, and oldest first
    latest: "_Latest"  # if possible unmasked and complete


class History(Struct, kw_only=True):
    subjects: list[Subject]  # those with the most runs first
    count: int
    masked: int
    repeated: int
    first_s: float | None  # None if there is no result
    last_s: float | None


class _Latest:
    """The result that is shown in full."""

    def __init__(self, report: Report, at_s: float) -> None:
        self.at_s, self.failure = at_s, _failure(report)
        self.rank = not report.masked, self.failure is None, at_s
        self._type = type(report)
        self._held: Report | bytes = report

    def pack(self) -> None:
        self._held = zlib.compress(marshal.dumps(msgspec.to_builtins(self._held)))

    @property
    def report(self) -> Report:
        if isinstance(self._held, bytes):
            self._held = msgspec.convert(marshal.loads(zlib.decompress(self._held)), self._type)
        return self._held


def gather(reports: Iterable[Report]) -> History:
    parts: defaultdict[str, dict[str | None, Subject]] = defaultdict(dict)  # by title and network
    hashes: set[int] = set()  # of 64 bits, so that two different results never share one
    shared: dict[Traits, Traits] = {}
    unpacked: dict[tuple[str, str | None], _Latest] = {}
    repeated = masked = 0
    first_s, last_s = inf, -inf
    for report in reports:
        seen = kind_of(report).page.observe(report)
        title, run = ", ".join(filter(None, (seen.title, seen.line))), _run(report, seen, shared)
        numbers = repr(run.at_s), run.values.tobytes()
        mark = hash((title, run.traits, numbers, report.masked, report.error, *seen.warnings))
        if mark in hashes:
            repeated += 1
            continue
        hashes.add(mark)
        first_s, last_s = min(first_s, run.at_s), max(last_s, run.at_s)
        latest, network = _Latest(report, run.at_s), run.traits.network
        if (part := parts[title].get(network)) is None:
            part = parts[title][network] = Subject(title=title, runs=Runs(), latest=latest)
        if latest.rank >= part.latest.rank:
            part.latest = unpacked[title, network] = latest
        if len(unpacked) > _MAX_UNPACKED:
            unpacked.pop(next(iter(unpacked))).pack()
        if report.masked:
            masked += 1
            continue
        part.runs.append(run)
        if latest.failure:
            keep_latest(part.runs.failures, run.at_s, latest.failure)
        for warning in seen.warnings:
            keep_latest(part.runs.warnings, run.at_s, warning)
    count = len(hashes)
    hashes.clear()
    return History(
        subjects=sorted(_subjects(parts), key=lambda subject: -len(subject.runs)),
        count=count,
        masked=masked,
        repeated=repeated,
        first_s=first_s if count else None,
        last_s=last_s if count else None,
    )


def _subjects(parts: dict[str, dict[str | None, Subject]]) -> Iterator[Subject]:
    """Joins the networks that are one line."""
    lines = defaultdict(list)
    for title, by_network in parts.items():
        times = (zip(sorted(e.runs.times_s), repeat(net)) for net, e in by_network.items())
        names = name_lines([network for _, network in merge(*times, key=itemgetter(0))])
        for network, part in by_network.items():
            lines[", ".join(filter(None, (title, names.get(network, names[None]))))].append(part)
    for title, line in lines.items():
        latest = max((each.latest for each in reversed(line)), key=attrgetter("rank"))
        yield Subject(title=title, runs=joined([each.runs for each in line]), latest=latest)


def _failure(report: Report) -> Failure | None:
    return report.error or (None if report.ok else _NO_CAUSE)


def _run(report: Report, seen: Observed, shared: dict[Traits, Traits]) -> TrendRun:
    failure, keys = _failure(report), tuple(key for key, _ in seen.figures)
    traits = Traits(
        failure=failure.code if failure else None,
        note=report.note,
        warnings=tuple(dict.fromkeys(each.code for each in seen.warnings)),
        keys=_shared_keys(keys),
        are_bounds=tuple(figure.at_least for _, figure in seen.figures),
        network=network_of(seen.own_end) if seen.own_end else None,
    )
    values = array("d", [figure.value for _, figure in seen.figures])
    at_s = (seen.at or report.started_at).timestamp()
    return TrendRun(at_s, shared.setdefault(traits, traits), values)


@lru_cache
def _shared_keys(keys: tuple[Key, ...]) -> tuple[Key, ...]:
    """One copy serves also the runs whose other traits differ."""
    return keys
