"""Runs the analysis of a capture, which may be a file or a pipe."""

import io
import os
import select
import sys
import threading
import time
from collections.abc import Callable
from typing import Any

from pathgauge import MeasurementError, Report
from pathgauge.base.errors import UsageError
from pathgauge.cli.common import stop_on_signals
from pathgauge.cli.presenting import Presenter

_POLL_S = 0.1
_DRAIN_S = 1.0  # Ctrl-C reaches tcpdump too, which then writes what it still holds


class _Pipe(io.FileIO):
    """Standard input, which ends soon after a signal even if its writer stays silent."""

    def __init__(self, signalled: threading.Event) -> None:
        super().__init__(0, closefd=False)
        self._signalled, self._until_s, self._has_ended = signalled, 0.0, False

    def is_set(self) -> bool:
        return self._has_ended and self._signalled.is_set()

    def read(self, size_bytes: int | None = -1, /) -> bytes:
        while not self._until_s or time.monotonic() < self._until_s:
            if self._signalled.is_set() and not self._until_s:
                self._until_s = time.monotonic() + _DRAIN_S
            is_ready = sys.platform == "win32" or select.select([self], [], [], _POLL_S)[0]
            if is_ready and (data := super().read(size_bytes)) is not None:
                self._has_ended = not data
                return data
        self._has_ended = True
        return b""


def analyze(function: Callable[..., Report], file: str, options: dict[str, Any]) -> int:
    presenter = Presenter(options)
    source: Any = file
    # Opening a named pipe can block for ever, where only the signal's default action ends the wait.
    is_file = os.path.isfile(file)  # noqa: PTH113 (Path raises for a bad name; the reader explains that)
    stop: Any = stop_on_signals() if file == "-" or is_file else None
    if file == "-":
        if sys.stdin is None or sys.stdin.isatty():
            hint = "Pipe a capture in, as in: tcpdump -i eth0 -w - | pathgauge rtp -"
            raise UsageError("usage", "Standard input is not a pipe or a file.", hint)
        source = stop = _Pipe(stop)
    try:
        report = function(source, **options, stop=stop)
    except MeasurementError as error:
        report = error.report
    return presenter.finish(report)
