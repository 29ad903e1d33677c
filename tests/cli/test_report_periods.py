"""`report` shows and judges the period that was asked for, in every form."""

import csv
import json
from datetime import timedelta
from pathlib import Path

import pytest

from pathgauge.base.errors import OptionError
from pathgauge.base.zones import zone_named
from pathgauge.cli.periods import period_of
from pathgauge.metrics.evidence.contract import read_contract
from pathgauge.metrics.evidence.line.log import LineLog
from pathgauge.metrics.evidence.records import Outage
from pathgauge.metrics.evidence.verdict import judge
from pathgauge.output.document import json_pieces, to_json
from tests.rigs.histories import BERLIN, minute, save, saved_test
from tests.rigs.histories import local as berlin

ZONE, NOW, FIRST = zone_named(BERLIN), berlin(2026, 11, 20, 12), berlin(2026, 10, 28)


@pytest.fixture(scope="module")
def history(tmp_path_factory):
    """Four days of October at 50 Mbit/s, and four of November at 100, from before version 0.3."""
    records = [minute(FIRST + timedelta(minutes=e), lost=90 * (e == 7000)) for e in range(8 * 1440)]
    records += [
        saved_test(FIRST + timedelta(hours=e), 50 + 50 * (e >= 96)) for e in range(0, 192, 3)
    ]
    records.append(Outage(started_at=berlin(2026, 10, 31, 23, 59), duration_s=100))
    path = tmp_path_factory.mktemp("periods") / "line.db"
    save(path, records)
    path.with_name("contract.toml").write_text("[down]\nnormal = 80\n")
    return path


def verdict(local, *arguments):
    return json.loads(local.pathgauge("report", *arguments, "--json").stdout)


def test_a_new_contract_is_judged_from_its_start(local, history):
    contract = "--contract", history.with_name("contract.toml")
    assert verdict(local, history, *contract)["outcome"] == "short"
    found = verdict(local, history, *contract, "--since", "2026-11")
    assert (found["outcome"], found["observed_s"]) == ("met", 4 * 86_400)
    assert [each["duration_s"] for each in found["outages"]] == [40]
    assert [(e["duration_s"], e["loss_ratio"]) for e in found["bad_spells"]] == [(60, 0.5)]


def test_an_export_has_the_period_and_counts_once_beside_its_history(local, history, tmp_path):
    period = "--until", "2026-11-02", "--exclude", "2026-10-29..2026-10-31 23:59:30"
    export = tmp_path / "export.jsonl"
    export.write_text(local.pathgauge("report", history, "--jsonl", *period).stdout)
    for found in (verdict(local, export), verdict(local, history, *period)):
        assert (found["observed_s"], found["outages"][0]["duration_s"]) == (3 * 86_400 + 30, 70)
    for files in ((export, history), (history, export)):
        found = verdict(local, *files)
        assert (found["observed_s"], found["availability"]) == (
            8 * 86_400,
            pytest.approx(1 - 100 / 691_200),
        )
    page = tmp_path / "page.html"
    local.pathgauge("report", history, "--html", page, *period)
    for shown in (page.read_text(), local.pathgauge("report", history, *period).stdout):
        assert "2026-10-29 00:00:00 CET to 2026-10-31 23:59:30 CET" in shown
        assert "2026-11-04" not in shown


@pytest.mark.parametrize(("kind", "length_s"), [("outage", "100"), ("bad_spell", "60")])
def test_outages_and_spells_as_csv(local, history, kind, length_s):
    rows = csv.DictReader(
        local.pathgauge("report", history, "--csv", "--kind", kind).stdout.split()
    )
    assert [row["duration_s"] for row in rows] == [length_s]


@pytest.mark.parametrize(
    ("typed", "since", "until"),
    [
        ("2026", berlin(2026, 1, 1), berlin(2027, 1, 1)),
        ("2026-12", berlin(2026, 12, 1), berlin(2027, 1, 1)),
        (" 2026-10-25", berlin(2026, 10, 25), berlin(2026, 10, 26)),
        ("2026-11-05 14:30", *[berlin(2026, 11, 5, 14, 30)] * 2),
        ("2026-11-05T13:30Z", *[berlin(2026, 11, 5, 14, 30)] * 2),
        ("7d", *[berlin(2026, 11, 13, 12)] * 2),
        ("2 Hours ago", *[berlin(2026, 11, 20, 10)] * 2),
    ],
)
def test_times_as_people_type_them(typed, since, until):
    assert period_of(typed, None, (), ZONE, NOW.timestamp()).since_s == since.timestamp()
    assert period_of(None, typed, (), ZONE, NOW.timestamp()).until_s == until.timestamp()


@pytest.mark.parametrize("typed", ["", "7", "3m", "2026-13", "05.11.2026", "2026-11..", "1d..2d"])
def test_an_unclear_period_is_refused(typed):
    with pytest.raises(OptionError):
        period_of(None, None, [typed], ZONE, NOW.timestamp())


def test_an_exclusion_may_end_later_on_its_day():
    [span] = period_of(None, None, ["2026-11-03 10:00..24:00"], ZONE, NOW.timestamp()).excluded
    assert span == (berlin(2026, 11, 3, 10).timestamp(), berlin(2026, 11, 4).timestamp())


def test_the_stored_contract_with_an_availability_opens():
    found = read_contract(Path(__file__).parents[1] / "data/stored/contract-1-availability.toml")
    assert (found.availability, found.latency_ms) == (99.5, 750)


def test_a_long_verdict_is_printed_in_pieces_that_make_the_same_text():
    log = LineLog()
    log.add(Outage(started_at=FIRST + timedelta(minutes=e), duration_s=3) for e in range(2001))
    found = judge(None, [], log, ZONE)
    assert "".join(json_pieces(found)) == to_json(found, indent=2) + "\n"
