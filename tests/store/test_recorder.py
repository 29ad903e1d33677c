"""The recorder goes on through readers, replaced files, failed writes and wrong clocks."""

import random
import shutil
import sqlite3
from collections import Counter
from contextlib import closing, contextmanager
from datetime import timedelta
from pathlib import Path

import msgspec
import pytest

from pathgauge.metrics.evidence.clocks import retimed
from pathgauge.metrics.evidence.records import BadSpell, Outage, Record
from pathgauge.output.kinds import any_report
from pathgauge.store import database
from pathgauge.store.copies import copy_history
from pathgauge.store.history import History
from pathgauge.store.recorder import Recorder
from pathgauge.store.saved import SavedResults
from tests.rigs.histories import local as berlin
from tests.rigs.histories import minute, saved_test

DECODER = msgspec.json.Decoder(any_report() | Record)
START = berlin(2026, 6, 1)
STORED = Path(__file__).parents[1] / "data/stored"


def at(minutes):
    return START + timedelta(minutes=minutes)


def outage(minutes, **changes):
    return Outage(started_at=at(minutes), **{"duration_s": 4.0} | changes)


def read(path):
    records = []
    records += list(SavedResults([str(path)], pytest.fail, records.append))
    return [DECODER.decode(msgspec.json.encode(each)) for each in records]  # as the plain types


@pytest.fixture
def path(tmp_path):
    return tmp_path / "h.db"


@pytest.fixture
def recorder(path):
    warnings, logged = [], []
    with closing(Recorder(str(path), warnings.append, logged.append)) as recorder:
        recorder.warnings, recorder.logged = warnings, logged
        yield recorder


@contextmanager
def locked(path, how="DEFERRED"):
    with closing(sqlite3.connect(path, isolation_level=None)) as other:
        other.execute(f"BEGIN {how}")
        other.execute("SELECT count(*) FROM records").fetchall()
        yield


def test_a_reader_with_a_lock_blocks_no_write(path, recorder):
    with locked(path):
        assert all(recorder.save([outage(index)]) for index in range(3))
        assert recorder.has_room()
        assert read(path) == recorder.logged == [outage(index) for index in range(3)]
    assert not recorder.warnings


def test_the_one_file_is_the_whole_history_after_each_write(path, recorder, tmp_path):
    recorder.save([outage(0)])
    assert read(shutil.copy(path, tmp_path / "first.db")) == [outage(0)]
    with locked(path):
        recorder.save([outage(1)])
    recorder.save([])
    assert read(shutil.copy(path, tmp_path / "second.db")) == [outage(0), outage(1)]


def test_a_stopped_monitor_leaves_no_log(path):
    Recorder(str(path), pytest.fail).close()
    assert sorted(each.name for each in path.parent.iterdir()) == ["h.db", "h.db-lock"]
    with closing(sqlite3.connect(path)) as db:
        assert db.execute("PRAGMA journal_mode").fetchone() == ("delete",)


def test_a_failed_write_gives_its_cause_and_is_logged_once_it_is_saved(path, recorder):
    with locked(path, "IMMEDIATE"):
        assert not recorder.save([outage(0)], "2026-06", 5)
        assert not recorder.remember("time_zone", "UTC")
        assert not recorder.save([outage(0, cause="home", duration_s=9.0)])
        assert (len(recorder.warnings), recorder.logged) == (1, [])
        assert "locked" in recorder.warnings[0]
    assert recorder.save([])
    assert recorder.save([])
    assert read(path) == recorder.logged == [outage(0, cause="home", duration_s=9.0)]
    assert recorder.history.spending() == {"2026-06": 5}
    assert recorder.history.setting("time_zone") == "UTC"


@pytest.mark.parametrize("how", ["DEFERRED", "IMMEDIATE"])
def test_a_lock_from_before_the_start_until_after_the_end_loses_nothing(path, tmp_path, how):
    shutil.copy(STORED / "history-1.db", path)
    before, logged = len(read(path)), []
    with locked(path, how), closing(Recorder(str(path), print, logged.append)) as recorder:
        assert not recorder.save([outage(0)], "1999-01", 5)
    assert (logged, recorder.unsaved) == ([outage(0)], [])
    assert len(read(path)) == before + 1
    copy_history(str(path), str(tmp_path / "copy.db"))
    assert outage(0) in read(tmp_path / "copy.db")
    for _ in range(2):
        with closing(Recorder(str(path), pytest.fail)) as recorder:
            assert recorder.history.spending()["1999-01"] == 5
    assert (len(read(path)), list(tmp_path.glob("*unsaved*"))) == (before + 1, [])


def test_a_network_file_system_gets_no_log(path, monkeypatch):
    monkeypatch.setattr(database, "is_on_network", lambda _: True)
    with closing(Recorder(str(path), pytest.fail)) as recorder:
        assert recorder.save([outage(0)])
        assert not list(path.parent.glob("*-wal"))


def test_a_fault_replaces_its_own_kind_whatever_the_cause(path, recorder):
    counts = {"sent": 9, "lost": 3, "slow": 0, "loss_ratio": 0.3, "max_delay_ms": None}
    spells = [BadSpell(started_at=START, duration_s=3, cause=e, **counts) for e in (None, "line")]
    for each in (outage(0), spells[0], outage(0, cause="server"), spells[1]):
        recorder.save([each])
    assert read(path) == [spells[1], outage(0, cause="server")]


@pytest.mark.parametrize("event", ["replaced", "deleted", "all deleted"])
def test_a_replaced_or_deleted_file_gets_all_that_was_saved(path, recorder, tmp_path, event):
    recorder.save([outage(0), minute(at(0))], "2026-06", 5)
    shutil.copy(path, copy := tmp_path / "copy")
    recorder.retime(60_000, "2026-06", "2026-06")
    recorder.save([outage(2)], "2026-06", 2)
    if event == "replaced":
        copy.replace(path)
    for each in tmp_path.glob({"deleted": "h.db", "all deleted": "h.db*"}.get(event, "none")):
        each.unlink()
    assert recorder.save([outage(3)], "2026-06", 1)
    assert recorder.has_room()
    assert read(path) == [outage(1), outage(2), outage(3), minute(at(1))]
    assert recorder.history.spending() == {"2026-06": 8}
    assert [event.split()[-1] in each for each in recorder.warnings] == [True]
    with pytest.raises(Exception, match="Another monitor"):
        Recorder(str(path), print)


def test_a_file_that_is_overwritten_in_place_stays_sound(path, recorder):
    recorder.save([outage(0)])
    older = path.read_bytes()
    recorder.save([saved_test(at(index), 50) for index in range(1, 30)])
    path.write_bytes(older)
    assert recorder.save([outage(40)])
    assert read(path) == [outage(0), outage(40)]
    assert ["opened again" in each for each in recorder.warnings] == [True]


@pytest.mark.parametrize("seed", range(5))
def test_steps_of_the_clock_move_only_this_recorders_rows(path, seed):
    def some(index, mark):
        start = at(index)
        return [minute(start, lost=mark), outage(index, duration_s=mark), saved_test(start, mark)]

    chance, earlier = random.Random(seed), [each for i in range(-3, 4) for each in some(i, 1)]
    with closing(Recorder(str(path), pytest.fail)) as recorder:
        recorder.save(earlier, "a", 1000)
    own, offset, month = [], 0, "a"
    with closing(Recorder(str(path), print)) as recorder:
        for index in range(6):
            step, new_month = chance.choice([1, -1, -offset or 2, 10**6]), chance.choice("abc")
            with locked(path, chance.choice(["DEFERRED", "IMMEDIATE"])):
                recorder.save(records := some(index + offset, 2), month, 1)
                recorder.retime(step * 60_000, month, new_month)
            own = retimed([*own, *records], step * 60_000)
            offset, month = offset + step, new_month
            if chance.random() < 0.5:
                recorder.save([])
    decode = DECODER.decode
    wanted = [decode(msgspec.json.encode(each)) for each in [*earlier, *own]]
    assert Counter(map(msgspec.json.encode, read(path))) == Counter(
        map(msgspec.json.encode, wanted)
    )
    with closing(History(path)) as history:
        assert history.spending() == Counter(a=1000) + Counter({month: 6})
        starts = [decode(each).started_at for _, each in history.documents()]
        assert starts == sorted(starts)
