"""A history in memory, with the store's rules for replacing and for retiming."""

from collections import Counter

from pathgauge import CapacityReport
from pathgauge.base.zones import zone_named
from pathgauge.metrics.evidence.clocks import retimed
from pathgauge.metrics.evidence.line.log import LineLog
from pathgauge.metrics.evidence.records import Minute
from pathgauge.metrics.evidence.runs import runs_of
from pathgauge.metrics.evidence.verdict import judge
from pathgauge.metrics.monitor.memory import REMEMBERED_S
from pathgauge.metrics.monitor.setup import Past
from tests.rigs.histories import BERLIN

ZONE = zone_named(BERLIN)


class History:
    def __init__(self):
        self.uplinks = None
        self._earlier, self._own = [], {}
        self._spending, self._own_spending = Counter(), Counter()

    @property
    def records(self):
        return sorted([*self._earlier, *self._own.values()], key=lambda each: each.started_at)

    def of(self, kind):
        return [each for each in self.records if isinstance(each, kind)]

    def open(self):
        """For a new run of the monitor."""
        self._earlier, self._own = self.records, {}
        self._spending.update(self._own_spending)
        self._own_spending.clear()
        reports = self.of(CapacityReport)
        since_s = reports[-1].started_at.timestamp() - REMEMBERED_S if reports else 0
        return Past(
            reports=[each for each in reports if each.started_at.timestamp() >= since_s],
            spending=dict(self._spending),
            has_had_replies=any(each.sent > each.lost for each in self.of(Minute)),
            uplinks=self.uplinks,
        )

    def save(self, records, month="", cost_bytes=0):
        for each in records:
            self._own[type(each), each.started_at] = each
        self._own_spending[month] += cost_bytes

    def retime(self, step_ms, old_month, new_month):
        moved, self._own = retimed(list(self._own.values()), step_ms), {}
        self.save(moved, new_month, self._own_spending.pop(old_month, 0))

    def verdict(self, contract):
        records, log = self.records, LineLog()
        log.add(each for each in records if not isinstance(each, CapacityReport))
        runs = [run for e in records if isinstance(e, CapacityReport) for run in runs_of(e)]
        return judge(contract, runs, log, ZONE)
