"""Every view leads with the same figure for a run, and names any other."""

from datetime import UTC, datetime, timedelta

import pytest

from pathgauge.metrics.capacity.analysis.mean_rate import steady_mean_mbps
from pathgauge.metrics.capacity.results import CapacityReport
from pathgauge.output import words
from pathgauge.output.capacity import metrics, page, rows, text
from pathgauge.output.evidence.log import EventLog
from pathgauge.output.page.history import gather
from pathgauge.output.page.render import describe_trend
from tests.rigs.simulation import TRACKING, Path, Simulation

START = datetime(2026, 3, 1, tzinfo=UTC)


class Samples(dict):
    def add(self, name, value, **_):
        self[name] = value


def reports_of(path):
    result = Simulation("down", path, **TRACKING).run().result()
    times = (START + timedelta(hours=hour) for hour in range(2))
    return [CapacityReport(ok=True, started_at=at, hosts=["a"], results=[result]) for at in times]


def leads(reports):
    """The first thing that each view for people says."""
    report, trend = reports[0], describe_trend(gather(reports).subjects[0])
    part = page.describe(report)
    return {
        "text": text.summary_lines(report)[1].split("Mbit/s")[0] + "Mbit/s",
        "sentence": part.verdict[0],
        "tile": str(part.tiles[0]),
        "trend": trend.verdict[0],
        "trend's tile": str(trend.tiles[0]),
        "log": EventLog(zone=None).text(report),
    }


def test_no_view_leads_with_a_burst():
    reports = reports_of(Path(5, burst_bytes=600_000))
    [result] = reports[0].results
    assert result.capacity_mbps > 7
    assert steady_mean_mbps(result) == pytest.approx(5, abs=0.005)
    assert [name for name, lead in leads(reports).items() if "5.00 Mbit/s" not in lead] == []
    metrics.add_metrics(samples := Samples(), reports[0])
    assert samples["pathgauge_capacity_bytes_per_second"] == pytest.approx(625_000, rel=0.002)
    assert samples["pathgauge_capacity_maximum_bytes_per_second"] > 7 * 125_000
    row = dict(zip(rows.COLUMNS, next(rows.rows(reports[0])), strict=True))
    assert [row["quoted_mbps"], row["steady_mean_mbps"]] == pytest.approx([5, 5], abs=0.005)


def test_a_mean_that_differs_from_the_best_second_is_named_beside_it():
    reports = reports_of(Path(lambda at_s: (3, 6, 4, 8, 5)[int(at_s * 1.3) % 5], queue_ms=200))
    [result] = reports[0].results
    best, mean = words.rate(result.capacity_mbps), words.rate(steady_mean_mbps(result))
    assert [name for name, lead in leads(reports).items() if best not in lead] == []
    assert f"(mean rate {mean})" in leads(reports)["log"]
    assert f"mean rate was {mean}" in " ".join(page.describe(reports[0]).verdict)
    trend = describe_trend(gather(reports).subjects[0])
    assert f"mean rate was typically {mean}" in str(trend.remarks)
