"""Collects from saved results what a verdict needs, while they pass by to another reader."""

import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, suppress
from itertools import islice, pairwise
from math import isfinite
from pathlib import Path

from pathgauge.base.errors import UsageError
from pathgauge.base.report import Report
from pathgauge.base.zones import Zone, own_zone, zone_named
from pathgauge.metrics.capacity.results import CapacityReport
from pathgauge.metrics.evidence.contract import Contract
from pathgauge.metrics.evidence.line.latency import evening
from pathgauge.metrics.evidence.line.log import LineLog, Stretch, shared
from pathgauge.metrics.evidence.line.spans import ALL_TIME, Period, Span, Spans
from pathgauge.metrics.evidence.line.spells import LEAST_BAD_PROBES
from pathgauge.metrics.evidence.results import ContractVerdict
from pathgauge.metrics.evidence.runs import SET_ASIDE, Run, runs_of
from pathgauge.metrics.evidence.verdict import judge, line_in
from pathgauge.output.words import line_name
from pathgauge.store.saved import SavedResults

_MAX_REFINED_S = 30 * 86_400  # of old minutes with loss or delay, the latest. It bounds the memory.


def zone_for_options(paths: Sequence[str], contract: Contract | None) -> Zone:
    """The line's zone, before the files are read. A pipe cannot be looked into."""
    name = contract.time_zone if contract else None
    for path in (each for each in reversed(paths) if Path(each).is_file()):
        if not name:
            with suppress(UsageError):  # the real reading reports it
                saved = SavedResults([path], lambda _: None, lambda _: None)
                list(islice(saved, 1))
                name = saved.time_zone
    return zone_named(name or "") or own_zone()


class ContractEvidence:
    def __init__(
        self, saved: SavedResults, contract: Contract | None, period: Period = ALL_TIME
    ) -> None:
        self.saved, self._contract, self._period = saved, contract, period
        since_s, until_s = (edge_s if isfinite(edge_s) else None for edge_s in period[:2])
        saved.range_s = since_s, until_s
        self._now_s = time.time()
        self._lines: set[str] = set()
        self.runs: list[Run] = []

    def __iter__(self) -> Iterator[Report]:
        for report in self.reports_alone():
            if isinstance(report, CapacityReport):
                self.runs += (
                    each._replace(idle_rtt_ms=shared(each.idle_rtt_ms)) for each in runs_of(report)
                )
                self._lines.add(line_name(report.interface, report.source_address))
            yield report

    def reports_alone(self) -> Iterator[Report]:
        """Those of the period, for a reader that wants no verdict."""
        hidden = self._period.hidden()
        return (each for each in self.saved if each.started_at.timestamp() not in hidden)

    @property
    def stated_zone(self) -> Zone | None:
        """The contract's, or else the one that was recorded last."""
        names = self._contract and self._contract.time_zone, self.saved.time_zone
        return next(filter(None, (zone_named(name or "") for name in names)), None)

    @property
    def zone(self) -> Zone:
        return self.stated_zone or own_zone()

    def verdict(self) -> ContractVerdict:
        """Call it once all the results have been read."""
        if self._contract and len(named := sorted(filter(None, self._lines))) > 1:
            message = f"The results are from several lines ({'; '.join(named[:3])})."
            raise UsageError(
                "mixed_lines", message, "Give the results of the contract's line alone."
            )
        self._read_minutes(self._too_coarse())
        verdict = self._judged()
        if self._contract and self._contract.latency_ms and verdict.campaigns:
            # Only a single minute's median says how many probes passed another limit.
            days = {e.direction: e.days for e in reversed(verdict.campaigns)}.values()
            self._read_minutes(evening(day, self.zone) for week in days for day in week)
            del verdict
            verdict = self._judged()
        return verdict

    def _judged(self) -> ContractVerdict:
        log, period = self.saved.log, self._period
        return judge(self._contract, self.runs, log, self.zone, period, self._now_s)

    def _too_coarse(self) -> Iterator[Span]:
        """The sums of minutes that an edge cuts, or in which an old bad spell may hide."""
        changes = sorted(self.saved.log.changes.items())
        edges_s = [edge_s for span in self._period.hidden() for edge_s in span] + [
            at_s
            for (_, before), (at_s, each) in pairwise(changes[:1] + changes)
            if {"elsewhere", "new_main"} & {before.change, each.change}
        ]
        edges = Spans((at_s - 1, at_s + 1) for at_s in edges_s if isfinite(at_s))
        left_s: float = _MAX_REFINED_S
        for each in reversed(self.saved.log.stretches()):
            may_be_bad = each.unsplit_sent and each.lost + each.slow >= LEAST_BAD_PROBES
            is_wanted = edges.touches(each.from_s, each.to_s) or (may_be_bad and left_s > 0)
            if is_wanted and not each.is_minute:
                left_s -= each.to_s - each.from_s
                yield each.from_s, each.to_s

    def _read_minutes(self, spans: Iterable[Span]) -> None:
        from pathgauge.store.history import History

        wanted = list(Spans(spans))
        for path in sorted(self.saved.histories) if wanted else ():
            with closing(History(path)) as history:
                for span in wanted:
                    self.saved.log.refine(history.minutes(*span))

    def forget(self) -> None:
        """Frees the memory of the runs and the records for the output, once they are judged."""
        self.runs, self.saved.log = [], LineLog()

    def to_plot(self) -> tuple[list[Run], list[Stretch]]:
        """Call it last, since it ends with `forget`."""
        runs, account = line_in(self.runs, self.saved.log, self._period, self._now_s)
        self.forget()
        return [run for run in runs if run.doubt not in SET_ASIDE], account.stretches
