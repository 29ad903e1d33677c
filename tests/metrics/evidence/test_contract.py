from pathlib import Path

import pytest

from pathgauge import UsageError
from pathgauge.metrics.evidence.contract import Contract, Speeds, read_contract

SAMPLE = (Path(__file__).parents[2] / "data/stored/contract-1.toml").read_text()
MEANT = Contract(
    "bnetza", {"down": Speeds(100, 80, 50), "up": Speeds(normal=37.5)}, "Europe/Berlin"
)


def read(tmp_path, old, new, encoding="utf-8"):
    assert old in SAMPLE
    (path := tmp_path / "contract.toml").write_bytes(SAMPLE.replace(old, new).encode(encoding))
    return read_contract(path)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("37.5", "37,5"),
        ("37.5", '"37,5 Mbit/s"'),
        ("37.5", "37500 kbit/s"),
        ("80", "80 Mbps  # from the invoice"),
        ("80", "80\u00a0MBit/s"),
        ("0.1 Gbit/s", "100M"),
        ('"bnetza"', "\u201cBNetzA\u201d"),
        ('"bnetza"', "bnetza"),
        ("[down]", "[Down]"),
        ("normal", "NORMAL"),
        ("version = 1\n", ""),
        ("\n", "\r\n"),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_contract_as_people_type_it(tmp_path, old, new, encoding):
    assert read(tmp_path, old, new, encoding) == MEANT


@pytest.mark.parametrize(
    ("old", "new", "line", "words"),
    [
        ("80", "1.000", 7, "thousands"),
        ("80", "10 MB/s", 7, "bytes"),
        ("80", "fast", 7, "not a speed"),
        ("80", "-80", 7, "not a speed"),
        ("80", "nan", 7, "not a speed"),
        ("80", "0", 7, "above 0"),
        ("80", "180", 7, "above the maximum"),
        ("37.5", "", 11, "TOML"),
        ("minimum", "minimun", 8, "unknown"),
        ("minimum", "normal", 8, "twice"),
        ("[up]", "[upload]", 10, "unknown"),
        ("bnetza", "ofcom", 2, "unknown"),
        ("Berlin", "Bonn", 3, "unknown"),
        ("Europe/Berlin", "", 3, "unknown"),
        ("version = 1", "version = 2", 1, "version"),
    ],
)
def test_a_mistake_names_its_line(tmp_path, old, new, line, words):
    with pytest.raises(UsageError, match=f"line {line}: .*{words}"):
        read(tmp_path, old, new)
