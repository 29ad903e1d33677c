"""A history outlives kills, a full disk and new versions, and `report` reads it."""

import json
import random
import shutil
import signal
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from datetime import timedelta
from multiprocessing import get_context
from pathlib import Path, PureWindowsPath

import pytest

from pathgauge import PathgaugeError
from pathgauge.metrics.evidence.records import Outage
from pathgauge.store import database
from pathgauge.store.history import History
from pathgauge.store.recorder import Recorder
from pathgauge.store.saved import SavedResults
from tests.rigs import surface
from tests.rigs.histories import local as berlin
from tests.rigs.histories import minute, saved_test, write_history

STORED = Path(__file__).parents[1] / "data/stored"
START = berlin(2026, 6, 1)


def notes(path):
    return {each.note for each in SavedResults([str(path)], pytest.fail)}


def write_until_killed(path, number, pipe):
    recorder = Recorder(str(path), print)
    for index in range(1000):
        at, note = START + timedelta(days=number, minutes=index), f"{number} {index}"
        if recorder.save([saved_test(at, 50, note=note), minute(at)], "2026-06", 1):
            pipe.send(note)


def kill_200_times(path):
    saved_test(START, 50)
    context, chance, acknowledged = get_context("fork"), random.Random(1), set()
    for number in range(200):
        ours, theirs = context.Pipe(duplex=False)
        writer = context.Process(target=write_until_killed, args=(path, number, theirs))
        writer.start()
        if number % 4:  # or else it may still be opening, or making, the file
            acknowledged.add(ours.recv())
        time.sleep(chance.uniform(0, 0.01))
        writer.kill()
        writer.join()
        assert writer.exitcode == -signal.SIGKILL
        while ours.poll():
            acknowledged.add(ours.recv())
        if acknowledged and number % 2:  # or else the next writer meets the half-done work
            History(path).close()
    assert len(acknowledged) >= 150
    assert acknowledged <= (saved := notes(path))
    with closing(History(path)) as history:
        assert history.spending()["2026-06"] == len(saved) == len(list(history.minutes()))
    with closing(sqlite3.connect(path)) as db:
        assert db.execute("PRAGMA integrity_check").fetchall() == [("ok",)]


def test_200_kills_lose_nothing_that_was_acknowledged(tmp_path):
    script = f"from tests.store.test_history import *; kill_200_times({str(tmp_path / 'h.db')!r})"
    subprocess.run([sys.executable, "-c", script], check=True, cwd=STORED.parents[2])


@pytest.fixture
def small_disk(tmp_path, lab):
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=3m", "none", tmp_path], check=True)
    yield tmp_path
    subprocess.run(["umount", "--lazy", tmp_path], check=True)


def fill(folder):
    with pytest.raises(OSError, match="No space"), (folder / "filler").open("ab", 0) as file:
        for _ in iter(lambda: file.write(bytes(4096)), 0):
            pass


def test_a_full_disk_loses_no_test_and_no_outage(small_disk):
    warnings = []
    recorder = Recorder(str(path := small_disk / "h.db"), warnings.append)
    assert recorder.has_room()
    fill(small_disk)
    assert recorder.save([saved_test(START, 50, note="under way")])
    fill(small_disk)  # another program takes the reserve too
    assert not recorder.save([Outage(started_at=START, duration_s=4)])
    assert not recorder.has_room()
    assert (notes(path), len(warnings)) == ({"under way"}, 1)
    (small_disk / "filler").unlink()
    assert recorder.has_room()
    assert len(list(recorder.history.documents())) == 2
    recorder.close(is_owner=True)


def test_a_second_writer_is_refused_by_any_name_of_the_file(tmp_path):
    with closing(Recorder(str(tmp_path / "h.db"), print)):
        (tmp_path / "link.db").symlink_to("h.db")
        with pytest.raises(PathgaugeError, match="Another monitor"):
            Recorder(str(tmp_path / "link.db"), print)
    Recorder(str(tmp_path / "h.db"), print).close()


def test_another_file_is_left_as_it_is(tmp_path):
    (tmp_path / "results.jsonl").write_bytes((STORED / "schema-1.jsonl").read_bytes())
    with closing(sqlite3.connect(tmp_path / "other.db")) as db:
        db.execute("CREATE TABLE photos (name)")
    for path in list(tmp_path.iterdir()):
        before = path.read_bytes()
        with pytest.raises(PathgaugeError, match="Cannot use"):
            Recorder(str(path), print)
        assert path.read_bytes() == before


@pytest.fixture
def stored(tmp_path):
    return shutil.copy(STORED / "history-1.db", tmp_path)


@pytest.mark.parametrize("version", [1, 2])
def test_a_history_of_each_version_opens_whole(version, tmp_path, local):
    stored = shutil.copy(STORED / f"history-{version}.db", tmp_path)
    exported = local.pathgauge("report", stored, "--jsonl").stdout.splitlines()
    wanted = (STORED / f"history-{version}.export").read_text().splitlines()
    assert {json.loads(each)["kind"] for each in wanted} >= {"capacity", "minute", "outage"}
    for old, new in zip(wanted, exported, strict=True):
        assert surface.leaves(json.loads(old)).items() <= surface.leaves(json.loads(new)).items()


def test_a_migration_is_all_or_nothing_and_a_newer_file_is_refused(stored, monkeypatch):
    before, first = notes(stored), database.MIGRATIONS
    with monkeypatch.context() as newer:
        newer.setattr(database, "MIGRATIONS", [*first, "DROP TABLE records; nonsense"])
        with closing(Recorder(stored, print)) as recorder:
            assert "nonsense" in recorder.problem
        assert Path(stored).read_bytes() == (STORED / "history-1.db").read_bytes()
        newer.setattr(database, "MIGRATIONS", [*first, "CREATE TABLE more (a)"])
        Recorder(stored, pytest.fail).close()
        assert notes(stored) == before
    with pytest.raises(PathgaugeError, match="newer pathgauge"):
        History(stored)


def test_an_export_gives_the_same_verdict_and_a_short_line_exits_3(tmp_path, local):
    write_history(path := tmp_path / "h.db", 12, faults_an_hour=0.1)
    (contract := tmp_path / "contract.toml").write_text("[down]\nnormal = 90")
    (export := tmp_path / "h.jsonl").write_text(local.pathgauge("report", path, "--jsonl").stdout)
    verdict = local.report("report", path, "--contract", contract, code=3)
    assert (verdict["outcome"], verdict["time_zone"]) == ("short", "Europe/Berlin")
    assert verdict["outages"]
    assert local.report("report", export, "--contract", contract, code=3) == verdict
    contract.write_text("[down]\nnormal = 40")
    assert "meets its contract" in local.pathgauge("report", path, "--contract", contract).stdout


def test_the_page_has_the_verdict_first_and_a_note_stays_text(tmp_path, local):
    write_history(path := tmp_path / "h.db", 4, note="<script>alert(1)</script>")
    (contract := tmp_path / "contract.toml").write_text("[down]\nnormal = 90")
    done = local.pathgauge("report", path, "--contract", contract, "--html", "-")
    page = done.stdout.partition("<body")[2]
    assert (done.code, "<script" in page, "&lt;script&gt;" in page) == (3, False, True)
    places = [page.index(text) for text in ("falls short", "by time of day", "Red marks an outage")]
    assert places == sorted(places)
    assert "Europe/Berlin" in page
    assert "no certified measurement" in page


def test_the_first_version_is_read_unchanged_and_migrated_whole(stored):
    def everything():
        with closing(History(stored)) as history:
            rows = [each for _, each in history.documents()], list(history.minutes())
            return history.version, rows, history.spending(), history.settings()

    with closing(sqlite3.connect(stored)) as db, db:  # two causes with one start
        db.execute("""INSERT INTO records (started_ms, kind, document)
            SELECT started_ms, 'outage other', document FROM records WHERE kind GLOB 'outage*'""")
    data, before = Path(stored).read_bytes(), everything()
    assert Path(stored).read_bytes() == data
    Recorder(stored, pytest.fail).close()
    assert (before[0], everything()) == (1, (2, *before[1:]))


def test_a_copy_of_a_running_monitors_file_opens_where_nothing_may_be_written(
    tmp_path, monkeypatch
):
    (folder := tmp_path / "read only #?%").mkdir()
    with closing(Recorder(str(tmp_path / "h.db"), pytest.fail)) as recorder:
        recorder.save([saved_test(START, 50, note="kept")])
        shutil.copy(tmp_path / "h.db", folder)
    monkeypatch.setattr("os.access", lambda *_: False)
    assert notes(folder / "h.db") == {"kept"}
    assert [each.name for each in folder.iterdir()] == ["h.db"]


@pytest.mark.parametrize(
    ("path", "uri"),
    [
        (r"\\nas\share\a b.db", "file:////nas/share/a%20b.db"),
        (r"\\?\UNC\nas\share\h.db", "file:////nas/share/h.db"),
        (r"C:\h.db", "file:///C:/h.db"),
    ],
)
def test_a_windows_path_gives_a_uri_without_a_host(path, uri):
    assert database.uri_of(PureWindowsPath(path)) == uri


def test_stretches_hold_every_probe_and_bridge_no_gap(tmp_path):
    chance, at, minutes = random.Random(1), START, []
    while len(minutes) < 2000:
        length_s = chance.choice([60, 60, 60, 900])
        changes = {"duration_s": length_s, "observed_s": length_s * (chance.random() < 0.9)}
        minutes.append(minute(at, lost=3, outage_lost=chance.choice([None, 2]), **changes))
        at += timedelta(seconds=length_s + chance.choice([0, 0, 0, 0, 120]))
    with closing(Recorder(str(tmp_path / "h.db"), pytest.fail)) as recorder:
        recorder.save(minutes)
        stretches = list(recorder.history.stretches())
    assert len(stretches) < 0.7 * len(minutes)
    assert all(each.observed_s in (0, each.to_s - each.from_s) for each in stretches)
    old = sum(each.outage_lost is None for each in minutes)
    assert sum(each.observed_s for each in stretches) == sum(each.observed_s for each in minutes)
    assert sum(each.unsplit_sent for each in stretches) == 180 * old
    assert sum(each.outage_lost for each in stretches) == 2 * (len(minutes) - old)


def test_a_range_gives_what_reaches_into_it(tmp_path):
    times = [START + timedelta(minutes=15 * index) for index in range(8)]
    with closing(Recorder(str(tmp_path / "h.db"), pytest.fail)) as recorder:
        recorder.save([Outage(started_at=START, duration_s=9000)])
        recorder.save(e for at in times for e in (minute(at, duration_s=900), saved_test(at, 5)))
        range_s = times[2].timestamp() + 1, times[5].timestamp()
        assert [each.started_at for each in recorder.history.minutes(*range_s)] == times[2:5]
        kinds = [json.loads(each)["kind"] for _, each in recorder.history.documents(*range_s)]
        assert kinds == ["outage", "capacity", "capacity"]
        assert [e.started_at for e in recorder.history.latest_capacity_reports(900)] == times[-2:]


def test_a_copy_is_whole_while_a_reader_keeps_the_log_full_and_overwrites_nothing(tmp_path, local):
    path, copy = tmp_path / "h.db", tmp_path / "copy.db"
    with closing(Recorder(str(path), print)) as recorder, closing(sqlite3.connect(path)) as reader:
        reader.executescript("BEGIN; SELECT * FROM records")
        recorder.save([saved_test(START, 50, note="in the log")])
        assert local.pathgauge("report", path, "--copy", copy).code == 0
    assert [each.name for each in tmp_path.glob("copy*")] == ["copy.db"]
    assert notes(copy) == {"in the log"}
    data, again = copy.read_bytes(), local.pathgauge("report", path, "--copy", copy)
    assert (again.code, "already exists" in again.stderr, copy.read_bytes()) == (2, True, data)
