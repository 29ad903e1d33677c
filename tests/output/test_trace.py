"""The views of a trace, and of a bottleneck."""

import csv
import io
from datetime import UTC, datetime, timedelta

import pytest
from msgspec.structs import replace

from pathgauge.metrics.trace.places import Place
from pathgauge.metrics.trace.results import (
    Finding,
    Hop,
    Ignored,
    MarkCheck,
    Marks,
    PathMtu,
    TraceProgress,
    TraceReport,
)
from pathgauge.output.document import to_json
from pathgauge.output.kinds import kind_of
from pathgauge.output.live import fit
from pathgauge.output.prometheus.exposition import Page
from pathgauge.output.spreadsheet import write_csv
from pathgauge.output.trace import text
from pathgauge.output.trace.bottleneck import COLUMNS
from tests.rigs.histories import saved_test

AT = datetime(2026, 3, 1, 12, tzinfo=UTC)
LONG_ADDRESS = "2001:db8:1234:5678:9abc:def0:1234:5678"
LOSS = Finding(
    what="loss",
    after_hop=3,
    by_hop=4,
    segment="beyond",
    samples=80,
    loss_ratio=0.25,
    message="About 25 % of the round trips are lost between hop 3 and hop 4.",
)


def hop(number, answered=40, **changes):
    delays = dict.fromkeys(("min_ms", "median_ms", "max_ms"), 5.0 * number if answered else None)
    segment = {1: "home", 2: "access"}.get(number, "beyond")
    usual = {"address": f"192.0.2.{number}" if answered else None, "segment": segment} | delays
    return Hop(hop=number, sent=40, answered=answered, **usual | changes)


def trace(**changes):
    hops = [hop(1, 15, remarks=["limits_answers"]), hop(2, 0, remarks=["silent"]), hop(3), hop(4)]
    usual = {"started_at": AT, "host": "a.example", "reached": True, "hops": hops}
    return TraceReport(ok=True, **usual | changes)


def lossy(**changes):
    return trace(hops=[*trace().hops[:3], hop(4, 27, loss_ratio=0.25)], findings=[LOSS], **changes)


def summary(report):
    return " ".join(" ".join(kind_of(report).text.summary_lines(report)).split())


def table(report):
    write_csv([report], file := io.StringIO())
    return list(csv.DictReader(io.StringIO(file.getvalue())))


def metrics(report):
    view = kind_of(report).metrics
    view.add_metrics(page := Page({**view.MEANINGS, "pathgauge_warning_info": ""}), report)
    return page.to_bytes().decode()


def page_of(reports, local, tmp_path):
    (saved := tmp_path / "saved.jsonl").write_text("".join(f"{to_json(e)}\n" for e in reports))
    assert local.pathgauge("report", saved, "--html", tmp_path / "page.html").code == 0
    return (tmp_path / "page.html").read_text("utf-8")


def test_unanswered_probes_are_never_shown_as_loss():
    report = trace()
    assert "%" not in summary(report)
    assert "192.0.2.1 (limits answers)" in summary(report)
    assert "(silent)" in summary(report)
    assert {row["loss_ratio"] for row in table(report)} == {""}
    assert "loss_ratio" not in metrics(report)


def test_a_finding_leads_and_only_its_loss_is_in_the_table():
    report = lossy()
    assert summary(report).startswith(f"{LOSS.message} This rests on 80 probes.")
    assert ["25 %" in line for line in text.hop_lines(report.hops)] == [False] * 4 + [True]
    assert [row["findings"] for row in table(report)] == ["", "", "", LOSS.message]
    labels = 'after_hop="3",by_hop="4",direction="",segment="beyond",what="loss"'
    assert f"pathgauge_trace_finding_loss_ratio{{{labels}}} 0.25" in metrics(report)
    assert "192.0.2" not in metrics(report)


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({}, "Too few probes were answered to rule out loss. For that, use --duration 40."),
        ({"duration_s": 40.0}, "use a longer --duration"),
        ({"detectable_loss_ratio": 0.25}, "Loss under about 25 % may have gone unseen."),
        ({"reached": False}, "the rest of the path is unchecked"),
        ({"ignored": Ignored(late=2)}, "0 cut short, 0 foreign, 2 late"),
        ({"public_address": "203.0.113.9"}, "public address: 203.0.113.9"),
    ],
)
def test_the_summary_says_what_it_knows_and_what_not(changes, said):
    assert said in summary(trace(**changes))


def test_long_names_and_addresses_fit_80_columns():
    wide = {"name": "a" * 240 + ".example.net", "other_addresses": [LONG_ADDRESS + "f"]}
    wide |= {"median_ms": 2999.0, "max_ms": 2999.0, "loss_ratio": 0.88}
    remarks = ["limits_answers", "answers_slowly", "in_tunnel"]
    lines = text.summary_lines(trace(hops=[hop(30, address=LONG_ADDRESS, remarks=remarks, **wide)]))
    assert max(map(len, lines)) <= 80
    assert {LONG_ADDRESS, LONG_ADDRESS + "f"} <= set(" ".join(lines).split())
    assert any(line.endswith("a.example.net") for line in lines)


def test_a_name_stays_text_everywhere(local, tmp_path):
    report = trace(hops=[hop(1, name="=1\x1b[2J\n<script>x</script>")])
    progress = TraceProgress(number=1, elapsed_s=1, planned_s=40, hops=report.hops, findings=[])
    lines = [*text.summary_lines(report, verbose=True), *text.live_lines(progress, 80)]
    assert all(line.isprintable() for line in lines)
    assert (name := table(report)[0]["name"]).startswith("'=1")
    assert name.isprintable()
    page = page_of([report], local, tmp_path)
    assert "&lt;script&gt;x" in page
    assert "<script>x" not in page
    assert "\x1b" not in page


@pytest.mark.parametrize(("columns", "rows"), [(80, 24), (30, 6), (5, 2), (1, 1)])
def test_the_live_table_fits_any_window(columns, rows):
    hops = [hop(number, address=LONG_ADDRESS) for number in range(1, 31)]
    progress = TraceProgress(number=1, elapsed_s=1, planned_s=40, hops=hops, findings=[LOSS])
    lines = fit(text.live_lines(progress, columns), columns, rows)
    assert len(lines) == max(rows - 1, 1)
    assert max(map(len, lines)) <= columns


def test_what_was_not_checked_is_listed_with_its_reason():
    ect = {"what": "ecn", "mark": "ECT(1)"}
    checks = [
        MarkCheck(**ect, direction="up", outcome="changed", changed_to="ECT(0)"),
        MarkCheck(**ect, direction="down", outcome="not_checked", reason="No reflector."),
    ]
    mtus = [PathMtu(direction="up", mtu_bytes=1500, at_least=True)]
    mtus.append(PathMtu(direction="down", reason="No reflector."))
    report = trace(marks=Marks(checks=checks, mtus=mtus))
    shown = summary(report)
    assert "ECT(1) changed to ECT(0) not checked MTU at least 1500 bytes not checked" in shown
    assert "not checked: ECT(1) down, MTU down. No reflector." in shown
    assert "ECT(1) down: not checked." in table(report)[0]["marks"]
    assert 'pathgauge_trace_mtu_lower_bound_bytes{direction="up"} 1500' in metrics(report)
    assert "pathgauge_trace_mtu_bytes" not in metrics(report)


def test_the_trend_counts_the_runs_with_each_finding(local, tmp_path):
    runs = [(lossy if n < 2 else trace)(started_at=AT + timedelta(hours=n)) for n in range(5)]
    assert "first hop in 2 of 5 runs." in page_of(runs, local, tmp_path)


def test_a_bottleneck_is_in_every_view_and_its_absence_only_if_it_was_sought(local, tmp_path):
    plain = saved_test(AT, 100, 40)
    down = replace(plain.results[0], bottleneck=Place(1, 2, "access"))
    report = replace(plain, locate=True, results=[down, plain.results[1]])
    assert "bottleneck" not in summary(plain) + metrics(plain)
    for shown in (summary(report), page_of([report], local, tmp_path)):
        assert "The download queues between hop 1 and hop 2, on the line" in shown
        assert "not located for the upload" in shown
    places = {row["direction"]: [row[each] for each in COLUMNS] for row in table(report)}
    assert places == {"down": ["1", "2", "access"], "up": ["", "", ""]}
    labels = 'after_hop="1",by_hop="2",direction="down",segment="access"'
    assert f"pathgauge_capacity_bottleneck_info{{{labels}}} 1" in metrics(report)
