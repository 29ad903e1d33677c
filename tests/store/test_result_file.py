import csv
import io
import json
import resource
import signal
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from importlib.resources import files

import jsonschema
import msgspec
import pytest

from pathgauge import CapacityReport, LatencyReport, PathgaugeError, UsageError
from pathgauge.output.kinds import json_schema
from pathgauge.output.spreadsheet import write_csv
from pathgauge.store.result_file import ResultFile
from tests.rigs.probes import Scripted
from tests.rigs.simulation import Path, Simulation

NOW = datetime(2027, 1, 1, tzinfo=UTC)


def report(note=None, **fields):
    return CapacityReport(ok=True, started_at=NOW, note=note, **fields)


def test_many_writers_leave_whole_lines(tmp_path):
    path, notes = tmp_path / "results", [letter * 300_000 for letter in "abcdefgh"]
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda note: ResultFile(path).append(report(note)), notes * 3))
    assert sorted(json.loads(line)["note"] for line in path.read_text().splitlines()) == sorted(
        notes * 3
    )


def test_a_torn_line_spoils_no_later_one(tmp_path):
    path = tmp_path / "results"
    path.write_text('{"kind":"capacity","sch')
    ResultFile(path).append(report("whole"))
    assert json.loads(path.read_text().splitlines()[1])["note"] == "whole"


def test_a_full_disk_leaves_the_file_as_it_was(tmp_path):
    file = ResultFile(path := tmp_path / "results")
    file.append(report())
    before, limits = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    assert signal.getsignal(signal.SIGXFSZ) == signal.SIG_IGN
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) + 50, limits[1]))
    try:
        with pytest.raises(PathgaugeError, match="was not added"):
            file.append(report())
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert path.read_bytes() == before


@pytest.mark.parametrize("content", [b"0,a-key\n", "{}".encode("utf-16")])
def test_another_kind_of_file_is_left_alone(tmp_path, content):
    (tmp_path / "other").write_bytes(content)
    for name in ("other", "no/such/folder", "."):
        with pytest.raises(UsageError):
            ResultFile(tmp_path / name)
    assert (tmp_path / "other").read_bytes() == content


@pytest.fixture(scope="module")
def result():
    return Simulation("up", Path(2), duration_s=2).run().result()


@pytest.mark.parametrize(
    "note", ["=A1", "+1", "-1", "@SUM(1)", " =1", "\t=1", "a;=1", "a\n=1", "a,=1"]
)
def test_text_never_starts_a_formula(result, note):
    write_csv([report(note, results=[result], hosts=[note])], output := io.StringIO())
    for separator in ",;":
        cells = [
            cell
            for row in csv.reader(output.getvalue().splitlines(), delimiter=separator)
            for cell in row
        ]
        assert [cell for cell in cells if cell.strip()[:1] in tuple("=+-@")] == []


def test_the_schema_in_the_package_is_current_and_fits_real_results(result):
    schema = json.loads(files("pathgauge").joinpath("schema.json").read_text())
    assert schema == json_schema(), "run: pathgauge schema > src/pathgauge/schema.json"
    run = Scripted("draft-5", lambda at: None if at == 2 else 5, seconds=20).run()
    latency = LatencyReport(ok=True, started_at=NOW, metrics=[run.metric], streams=[run.summary])
    for each in (latency, report(results=[result])):
        jsonschema.validate(document := json.loads(msgspec.json.encode(each)), schema)
    document["results"][0]["limited_by"] = "weather"
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(document, schema)
