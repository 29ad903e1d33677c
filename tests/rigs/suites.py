"""Sorts each test into `make test` or the lab, and keeps `make test` free of system tools."""

import subprocess
import sys
from pathlib import Path

import pytest

from tests.rigs.processes import Host

_TESTS = Path(__file__).parents[1]
_LAB_FOLDERS = {_TESTS / name for name in ("lab", "interop", "machines")}
_LAB_FIXTURES = {"lab", "new_row", "new_home", "need"}
_LAB_MARKERS = {"timed", "load"}
_ON_EVERY_MACHINE = (sys.executable, "sh")


def pytest_itemcollected(item):
    if (
        _LAB_FOLDERS.intersection(item.path.parents)
        or _LAB_FIXTURES.intersection(item.fixturenames)
        or _LAB_MARKERS.intersection(marker.name for marker in item.iter_markers())
    ):
        item.add_marker(pytest.mark.lab)


def _refuse(command):
    pytest.fail(
        f"`make test` may use no system tool, but this test runs `{command}`. "
        "Take the `lab` or `need` fixture, or add `@pytest.mark.lab`."
    )


@pytest.fixture(autouse=True)
def _system_tools_only_in_the_lab(request, monkeypatch):
    """Namespaces are built with `ip`, so this also stops an unmarked test from building one."""
    if request.node.get_closest_marker("lab"):
        return
    start = subprocess.Popen.__init__

    def checked_start(self, args, *more, **options):
        program = args if isinstance(args, str | Path) else args[0]
        if str(program) not in _ON_EVERY_MACHINE:
            _refuse(program)
        start(self, args, *more, **options)

    monkeypatch.setattr(subprocess.Popen, "__init__", checked_start)
    monkeypatch.setattr(Host, "shell", lambda _, script: _refuse(script))
