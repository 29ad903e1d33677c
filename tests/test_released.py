"""What a release offered still works, and what it stored still opens, whole.

Add files to tests/data/released and tests/data/stored for each release and format. Change none.
"""

import json
from dataclasses import astuple
from datetime import UTC, datetime
from pathlib import Path

import pytest

from tests.rigs import surface

RELEASED, STORED = (Path(__file__).parent / "data" / name for name in ("released", "stored"))


@pytest.mark.parametrize("path", sorted(RELEASED.glob("*[0-9].txt")), ids=lambda path: path.stem)
def test_every_flag_python_name_json_key_and_metric_is_still_there(path):
    assert sorted(set(path.read_text().splitlines()) - set(surface.lines())) == []


def test_every_csv_column_is_still_in_its_place(local, tmp_path):
    results = (STORED / "schema-1.jsonl").read_text().splitlines()
    headings = (RELEASED / "0.1.0-csv.txt").read_text().splitlines()
    for result, heading in zip(results, headings, strict=True):
        (path := tmp_path / "one.json").write_text(result)
        columns = local.pathgauge("report", path, "--csv").stdout.partition("\n")[0].split(",")
        assert columns[: heading.count(",") + 1] == heading.split(",")


def test_key_files_of_the_first_format_open():
    read_key_file = surface.internal("read_key_file")
    first, second = ("first-sample-key", 0), ("second-sample-key", 7)
    assert [astuple(key)[:2] for key in read_key_file(STORED / "keys-1.txt")] == [first, second]
    times = [(2020, 1, 1), (2090, 1, 1, 12), (2019, 12, 1), (2090, 7, 1)]
    lifetimes = [datetime(*each, tzinfo=UTC) for each in times]
    assert [astuple(key)[:9] for key in read_key_file(STORED / "keys-1.toml")] == [
        (*first, "", *[None] * 6),
        (*second, "branch offices", *lifetimes, 500, True),
    ]


def test_an_exporter_file_of_the_first_format_means_the_same():
    jobs = surface.internal("read_config")(STORED / "exporter-1.toml", None)
    route = {"ip_version": 6, "interface": "eth0"}
    keyed = route | {"key_file": STORED / "keys-1.toml", "key_id": 7}
    test = {"direction": "down", "duration_s": 5, "quick": True, "connections": 2, "auth_mode": 2}
    probes = {"duration_s": 2.5, "metrics": [1, "draft-7-mean", 18]}
    query = {"name": "example.org", "type": "AAAA", "duration_s": 3, "interval_s": 0.1}
    wanted = [
        ("capacity", 3600, {"host": "192.0.2.1", "direction": "both", "duration_s": 10}),
        ("latency", 1, {"host": "192.0.2.1", "duration_s": 5, "metrics": (1, 2, 3)}),
        (
            "capacity",
            900,
            {"host": "server.example:25000", "max_bandwidth_mbps": 100} | test | keyed,
        ),
        ("latency", 1, {"host": "server.example:8620"} | probes | keyed),
        ("dns", 1, {"server": "server.example:5353"} | query | route),
    ]
    for job, (module, interval_s, arguments) in zip(jobs, wanted, strict=True):
        assert (job.module, job.min_interval_s) == (module, interval_s)
        assert {name: job.arguments[name] for name in arguments} == arguments


@pytest.mark.parametrize("path", sorted(STORED.glob("*.jsonl")), ids=lambda path: path.name)
def test_every_stored_value_is_read(path, local, tmp_path):
    stored = [json.loads(line) for line in path.read_text().splitlines()]
    reports = list(surface.internal("SavedResults")([str(path)], pytest.fail))
    read = json.loads(surface.internal("to_json")(reports))
    assert surface.leaves(stored).items() <= surface.leaves(read).items()
    assert [each["kind"] for each in read] == [each["kind"] for each in stored]
    for options in (["-v"], ["--html", tmp_path / "page.html"]):
        assert local.pathgauge("report", path, *options).code == 0
