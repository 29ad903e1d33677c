"""This host's zone keeps its name and its summer time, however the host states it."""

import os
import subprocess
import sys
from importlib.resources import files

import pytest

from pathgauge.base.zones import own_zone, zone_named

BERLIN = files("tzdata").joinpath("zoneinfo/Europe/Berlin").read_bytes()
JANUARY_S, JULY_S = 1_768_000_000, 1_783_000_000


def offsets(name):
    return [f"{zone_named(name).local(each):%z}" for each in (JANUARY_S, JULY_S)]


@pytest.mark.parametrize(
    "form",
    ["Europe/Berlin", ":Europe/Berlin", "posix/Europe/Berlin", ":{}/localtime", "{}/localtime"],
)
def test_the_zone_has_its_name_without_a_database(form, tmp_path):
    (tmp_path / "localtime").symlink_to("missing/zoneinfo/Europe/Berlin")
    script = "from pathgauge.base.zones import own_zone; print(own_zone().name)"
    environment = os.environ | {"TZ": form.format(tmp_path), "PYTHONTZPATH": ""}
    name = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    assert name == "Europe/Berlin\n"


@pytest.mark.parametrize("place", ["localtime", "zoneinfo/Etc/UTC"])
def test_a_copied_or_mounted_file_gets_a_name_that_keeps_its_time(place, tmp_path, monkeypatch):
    (tmp_path / place).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / place).write_bytes(BERLIN)
    monkeypatch.setenv("TZ", f":{tmp_path / place}")
    assert offsets(own_zone().name) == ["+0100", "+0200"]


def test_a_posix_rule_keeps_its_summer_time(monkeypatch):
    monkeypatch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
    assert offsets(own_zone().name) == ["+0100", "+0200"]
    assert zone_named("Berlin, Germany") is None


@pytest.mark.parametrize("length", [0, 30, 100])
def test_a_damaged_file_leaves_the_offset(length, tmp_path, monkeypatch):
    (tmp_path / "zone").write_bytes(BERLIN[:length])
    monkeypatch.setenv("TZ", f":{tmp_path}/zone")
    assert own_zone().name[0] in "+-"
