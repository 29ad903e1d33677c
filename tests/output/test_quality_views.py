"""No view of a quality report praises a line that has a fault."""

from datetime import UTC, datetime

import pytest

from pathgauge.base.caveats import Caveat
from pathgauge.base.zones import zone_named
from pathgauge.metrics.quality.results import QualityReport
from pathgauge.output.evidence.log import EventLog
from pathgauge.output.quality import page, rows, text
from tests.metrics.quality.test_scores import run


def report(phases, **fields):
    return QualityReport(ok=True, started_at=datetime.now(UTC), phases=phases, **fields)


@pytest.mark.parametrize(
    ("code", "words"),
    [
        ("lossy", "packet loss is 7.8 %"),
        ("already_queued", "the line had a queue"),
        ("shared", "other traffic shared"),
        ("stalled", "the path stalled"),
    ],
)
def test_each_view_names_the_fault_with_the_grade(code, words):
    warnings = [Caveat(code, "")]
    faulty = report(run(1, 1), grade="A+", at_best=True, base_loss_ratio=0.078, warnings=warnings)
    log = EventLog(zone_named("UTC")).text(faulty)
    for line in (text.summary_lines(faulty)[0], page.describe(faulty).verdict[0], log):
        assert f"A+ at best: {words}" in line
    cells = dict(zip(rows.COLUMNS, next(rows.rows(faulty)), strict=True))
    assert (cells["at_best"], cells["warnings"]) == (True, code)


def test_a_queue_that_was_not_located_is_said_to_be_so():
    remarks = dict(text.remarks(report(run(1, 300), grade="D")))
    assert "not located for the upload." in remarks["bottleneck"]
    assert not dict(text.remarks(report(run(1, 1), grade="A+")))
