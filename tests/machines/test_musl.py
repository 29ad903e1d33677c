"""The package as 32-bit code on musl, whose timestamps have another option number and size."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.rigs.lab import SERVER
from tests.rigs.processes import KEY

ROOT = Path(__file__).parents[2]
PYTHON = ROOT / "build/musl/bin/python3"
FACTS = "import sys; from pathgauge.host.system import SO; print(sys.maxsize, SO.timestampns)"


@pytest.fixture(scope="module", autouse=True)
def _installed(tmp_path_factory):
    copy = tmp_path_factory.mktemp("musl") / "checkout"
    shutil.copytree(ROOT, copy, ignore=shutil.ignore_patterns(".*", "build", "dist", "*.so"))
    pip = [sys.executable, "-m", "pip", "--python", PYTHON, "install", "--quiet"]
    subprocess.run(
        [*pip, "--no-deps", "--no-build-isolation", "--force-reinstall", copy], check=True
    )
    assert subprocess.check_output([PYTHON, "-c", FACTS]).split() == [b"2147483647", b"64"]


def test_the_engines_tests_pass():
    """`test_a_late_reader_still_cuts_by_arrival_time` fails without the kernel's timestamps."""
    command = [PYTHON, "-m", "pytest", "-q", "-p", "no:cacheprovider", "tests/engine"]
    done = subprocess.run(
        command, cwd=ROOT, env=os.environ | {"CI": "1"}, capture_output=True, text=True
    )
    print(summary := done.stdout.splitlines()[-1])
    assert (done.returncode, "skipped" in summary) == (0, False), done.stdout[-3000:]


@pytest.mark.timed
def test_a_shaper_is_read_exactly(lab, engine):
    lab.shape(20)
    musl = (PYTHON, "-m", "pathgauge")
    lab.server.spawn(*musl, "serve", "--engine", engine, key=KEY).wait_for_text("Limits")
    shape = ("test", SERVER, "--duration", 4, "--engine", engine, "--json")
    results = lab.client.run(*musl, *shape, key=KEY).document["results"]
    assert [each["capacity_mbps"] for each in results] == pytest.approx([20, 20], rel=0.005)


@pytest.mark.parametrize("key", [KEY, None], ids=["reflector in Python", "reflector in C"])
def test_probes_have_the_kernels_timestamps(lab, key):
    musl = (PYTHON, "-m", "pathgauge")
    lab.server.spawn(*musl, "reflect", key=key).wait_for_text("Reflecting")
    shape = ("latency", SERVER, "--metric", 1, "--duration", 1, "--json")
    [stream] = lab.client.run(*musl, *shape, key=key).document["streams"]
    assert (stream["timing"]["timestamps"], stream["lost"]) == ("kernel", 0)
    assert 0 < stream["holding"]["min_s"] < 0.1
