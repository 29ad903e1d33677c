"""A real monitor's history, with a wrong clock, a reader's lock and an earlier release's records."""

import shutil
import sqlite3
import time
from contextlib import closing
from datetime import datetime
from pathlib import Path

import pytest

from tests.rigs.monitored import ACCESS_LINK, outages_of, side_by_side, span_of

pytestmark = [pytest.mark.timed, pytest.mark.exhaustive]

STORED = Path(__file__).parents[2] / "data" / "stored"


def test_times_are_corrected_when_the_clock_is_set(new_home):
    def check(error_s):
        home, began_s = new_home(), time.time()
        home.set_clock(error_s)
        home.server.serve("--reflect")
        home.start()
        home.wait_for_log("Saved a failed capacity test (clock_skew)")
        time.sleep(3)
        truth = home.lasting(home.dead(ACCESS_LINK), 5)
        time.sleep(5)
        home.set_clock(0)
        home.stop()
        verdict, [report] = home.verdict(), home.records("capacity")
        [(party, outage)] = outages_of(verdict)
        assert (party, span_of(outage)) == ("line", pytest.approx(truth, abs=1))
        assert began_s < datetime.fromisoformat(report["started_at"]).timestamp() < truth.start_s
        assert verdict["unobserved_s"] < 10
        assert "The clock was set" in home.log

    side_by_side(check, [60 - time.time(), 86_400])


def test_a_readers_lock_loses_no_outage_and_delays_no_stop(home):
    home.watch()
    with closing(sqlite3.connect(home.history, isolation_level=None)) as reader:
        reader.execute("BEGIN")
        reader.execute("SELECT * FROM sqlite_master").fetchall()
        for _ in range(3):
            home.lasting(home.dead(ACCESS_LINK), 4)
            time.sleep(6)
        home.stop(after_s=0)
    assert [party for party, _ in outages_of(home.verdict())] == ["line"] * 3


def test_a_history_of_version_1_goes_on_whole(home):
    shutil.copyfile(STORED / "history-1.db", home.history)
    home.history.chmod(0o666)
    before = home.report("--jsonl").splitlines()
    assert len(before) == len((STORED / "history-1.export").read_text().splitlines())
    home.watch()
    home.stop(after_s=0)
    assert set(before) < set(home.report("--jsonl").splitlines())
    assert "warning" not in home.log
