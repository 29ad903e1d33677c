"""A damaged history gives what it still holds, to `report` and to `monitor`."""

import random
from contextlib import closing

import msgspec
import pytest

from pathgauge.metrics.evidence.records import Outage
from pathgauge.store.copies import copy_history
from pathgauge.store.recorder import Recorder
from pathgauge.store.saved import SavedResults
from tests.rigs.histories import local as berlin
from tests.rigs.histories import write_history

PAGE_BYTES = 4096


def read(path):
    records, warnings = [], []
    records += list(SavedResults([str(path)], warnings.append, records.append))
    return set(map(msgspec.json.encode, records)), warnings


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    write_history(path := tmp_path_factory.mktemp("whole") / "h.db", 3)
    return path.read_bytes(), read(path)[0]


def check_what_is_left(path, data, records):
    path.write_bytes(data)
    left, warnings = read(path)
    assert path.read_bytes() == data
    assert left <= records
    assert len(left) > 0.9 * len(records)
    assert len(left) == len(records) or "damaged" in warnings[0]
    copy_history(str(path), f"{path}.copy")
    assert read(f"{path}.copy") == (left, [])
    told, new = [], Outage(started_at=berlin(2027, 1, 1), duration_s=3.0)
    with closing(Recorder(str(path), told.append)) as recorder:
        assert recorder.save([new])
    assert read(path) == (left | {msgspec.json.encode(new)}, [])
    if warnings:
        assert "h.db-damaged-1" in told[0]
        assert path.with_name("h.db-damaged-1").read_bytes() == data


@pytest.mark.parametrize("missing_bytes", [500, 2000, 4096])
def test_a_file_without_its_end(tmp_path, whole, missing_bytes):
    check_what_is_left(tmp_path / "h.db", whole[0][:-missing_bytes], whole[1])


@pytest.mark.parametrize("seed", range(6))
def test_a_page_in_the_middle_is_lost(tmp_path, whole, seed):
    chance, data = random.Random(seed), bytearray(whole[0])
    at = PAGE_BYTES * chance.randrange(12, len(data) // PAGE_BYTES)
    data[at : at + PAGE_BYTES] = chance.randbytes(PAGE_BYTES) if seed % 2 else bytes(PAGE_BYTES)
    check_what_is_left(tmp_path / "h.db", bytes(data), whole[1])


def test_report_warns_and_gives_the_rest(tmp_path, whole, local):
    (path := tmp_path / "h.db").write_bytes(whole[0][:-4096])
    done = local.pathgauge("report", path)
    assert (done.code, "damaged" in done.stderr) == (0, True)
    assert done.stdout.count("capacity, started") > 60
