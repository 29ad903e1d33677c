"""What released versions wrote must open, whole. Add a file for each new schema; change none."""

import json
from pathlib import Path

import pytest

from pathgauge.output.document import to_json
from pathgauge.output.saved import SavedResults

FILES = sorted((Path(__file__).parents[1] / "data/stored").glob("*.jsonl"))


def leaves(value, place=()):
    if not isinstance(value, dict | list):
        return {place: value}
    parts = value.items() if isinstance(value, dict) else enumerate(value)
    return {at: leaf for name, part in parts for at, leaf in leaves(part, (*place, name)).items()}


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.name)
def test_every_stored_value_is_read(path, local, tmp_path):
    stored = [json.loads(line) for line in path.read_text().splitlines()]
    read = json.loads(to_json(list(SavedResults([str(path)], pytest.fail))))
    assert leaves(stored).items() <= leaves(read).items()
    assert {each["kind"] for each in read} == {"capacity", "latency", "dns", "rtp"}
    for options in (["-v"], ["--html", tmp_path / "page.html"]):
        assert local.pathgauge("report", path, *options).code == 0
