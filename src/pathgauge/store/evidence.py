"""Collects from saved results what a verdict needs, while they pass by to another reader."""

import time
from collections.abc import Iterator

from pathgauge.base.errors import UsageError
from pathgauge.base.report import Report
from pathgauge.base.zones import Zone, own_zone, zone_named
from pathgauge.metrics.capacity.results import CapacityReport
from pathgauge.metrics.evidence.contract import Contract
from pathgauge.metrics.evidence.line.log import Stretch
from pathgauge.metrics.evidence.line.spans import ALL_TIME
from pathgauge.metrics.evidence.results import ContractVerdict
from pathgauge.metrics.evidence.runs import SET_ASIDE, Run, runs_of
from pathgauge.metrics.evidence.verdict import judge, line_in
from pathgauge.output.words import line_name
from pathgauge.store.saved import SavedResults


class ContractEvidence:
    def __init__(self, saved: SavedResults, contract: Contract | None) -> None:
        self.saved, self._contract = saved, contract
        self._lines: set[str] = set()
        self.runs: list[Run] = []
        self.period, self._now_s = ALL_TIME, time.time()

    def __iter__(self) -> Iterator[Report]:
        for report in self.saved:
            if isinstance(report, CapacityReport):
                self.runs += runs_of(report)
                self._lines.add(line_name(report.interface, report.source_address))
            yield report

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
        return judge(self._contract, self.runs, self.saved.log, self.zone, self.period, self._now_s)

    def to_plot(self) -> tuple[list[Run], list[Stretch]]:
        runs, account = line_in(self.runs, self.saved.log, self.period, self._now_s)
        return [run for run in runs if run.doubt not in SET_ASIDE], account.stretches
