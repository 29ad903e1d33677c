"""Finds the module that shows a kind of report, and imports only that one."""

from importlib import import_module
from typing import Any, Protocol

_MODULES = {
    "capacity": "capacity.text",
    "sub_interval": "capacity.text",
    "latency": "probes.text",
    "dns": "probes.text",
    "probes": "probes.text",
    "rtp": "rtp.text",
}


class View(Protocol):
    def summary_lines(self, report: Any, verbose: bool = False) -> list[str]: ...

    def progress_line(self, progress: Any) -> str: ...


def kind_of(value: Any) -> str:
    """The `kind` of a report, or the `event` of a progress."""
    return str(value.__struct_config__.tag)


def view_of(value: object) -> View:
    return import_module(f"pathgauge.output.{_MODULES[kind_of(value)]}")
