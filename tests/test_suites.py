"""The rule that sorts tests into `make test` and the lab."""

import re
import sys
from pathlib import Path

import pytest

TESTS = """
import subprocess, sys
import pytest
from tests.rigs.lab import Lab

@pytest.fixture
def tool(need): pass

def test_plain(): subprocess.run([sys.executable, "-V"], check=True)
def test_unmarked_namespace():
    with Lab(): pass
def test_unmarked_tool(): subprocess.run(["true"])
def test_unmarked_script(local): local.shell("true")

def test_namespace(lab): pass
def test_tool(tool): pass
def test_both(timed): pass
@pytest.mark.load
def test_load(): pass
@pytest.mark.lab
def test_marked(): pass
"""


@pytest.fixture
def run(local, tmp_path):
    (tmp_path / "test_it.py").write_text(TESTS)
    options = [
        "--rootdir",
        tmp_path,
        "-p",
        "tests.conftest",
        "-o",
        f"pythonpath={Path(__file__).parents[1]}",
        "-q",
    ]
    return lambda *more: local.run(sys.executable, "-m", "pytest", *options, *more, tmp_path).stdout


def test_fixtures_and_markers_put_a_test_in_the_lab(run):
    listed = re.findall(r"(?m)test_it.py::test_(\S+)$", run("-m", "lab", "--collect-only"))
    assert listed == ["namespace", "tool", "both[timed]", "load", "marked"]


def test_a_system_tool_fails_a_test_outside_the_lab(run):
    output = run("-m", "not lab")
    assert "3 failed, 2 passed" in output
    assert set(re.findall(r"(?m)^E .* this test runs `(\w+)`", output)) == {"ip", "true"}
