"""The wheels of `make wheels`, on the oldest and the newest Python that pathgauge claims."""

import json
import subprocess
from functools import cache
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
OLDEST, NEWEST, FREE_THREADED = "python=3.11", "python=3.15", "python-freethreading=3.14"

# A missing reference to None ends the interpreter after a few thousand calls.
MANY_CALLS = """
from pathgauge.engine import _native
receiver = _native.open_receiver(-1, 10**9, 0, 1, False, False, False)
for _ in range(200_000):
    _native.feed(receiver, b"", 0, 0, 0)
    _native.read_receiver(receiver, 0)
"""


def run(*command):
    return subprocess.run(
        list(map(str, command)), check=True, stdout=subprocess.PIPE, cwd="/"
    ).stdout


@cache
def python_of(package):
    prefix = ROOT / "build/pythons" / package.replace("=", "-")
    if not prefix.exists():
        run("micromamba", "create", "-qy", "--prefix", prefix, "-c", "conda-forge", package)
    return prefix / "bin/python"


def environment(package, folder):
    """With that Python's own pip: an older one picks the wrong wheels for it."""
    run(python_of(package), "-m", "venv", folder)
    return folder / "bin/python"


def installed(package, what, folder):
    python = environment(package, folder / "env")
    run(python, "-m", "pip", "install", "--quiet", what)
    return python


def engine_of_a_selftest(python):
    document = json.loads(
        run(python, "-Werror", "-m", "pathgauge", "selftest", "--duration", 1, "--json")
    )
    [engine] = {result["engine"] for result in document["results"] if result["valid"]}
    return engine


@pytest.fixture
def source(tmp_path):
    run("git", "-C", ROOT, "checkout-index", "--all", f"--prefix={tmp_path}/source/")
    return tmp_path / "source"


@pytest.mark.parametrize("package", [OLDEST, NEWEST])
@pytest.mark.parametrize(("name", "engine"), [("*abi3*", "native"), ("*none-any*", "portable")])
def test_one_wheel_serves_every_python(package, name, engine, tmp_path):
    [wheel] = (ROOT / "dist").glob(name)
    assert engine_of_a_selftest(installed(package, wheel, tmp_path)) == engine


@pytest.mark.parametrize("builder", ["python=3.12", NEWEST])
def test_a_wheel_built_on_a_newer_python_lasts_on_the_oldest(builder, source, tmp_path):
    python = environment(builder, tmp_path / "builder")
    run(python, "-m", "pip", "wheel", "--quiet", "--no-deps", "--wheel-dir", tmp_path, source)
    [wheel] = tmp_path.glob("*.whl")
    assert run(installed(OLDEST, wheel, tmp_path), "-c", MANY_CALLS + "print('done')") == b"done\n"


def test_a_free_threaded_python_gets_the_native_engine_and_keeps_the_gil_off(source, tmp_path):
    python = installed(FREE_THREADED, source, tmp_path)
    assert engine_of_a_selftest(python) == "native"
    assert run(python, "-c", MANY_CALLS + "import sys; print(sys._is_gil_enabled())") == b"False\n"
