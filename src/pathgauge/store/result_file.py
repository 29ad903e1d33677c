"""Appends each result to a file as one whole line, even after a crash or with other writers."""

import io
import os
import sys
from pathlib import Path

from pathgauge.base.errors import PathgaugeError, UsageError
from pathgauge.base.files import is_regular, write_whole
from pathgauge.base.report import Report
from pathgauge.base.text import encoding_of
from pathgauge.output.document import to_json


class ResultFile:
    def __init__(self, path: str) -> None:
        """Fails at once, before any measurement, if the file cannot be used."""
        self._path = Path(path)
        try:
            with self._open() as file:
                start = b""
                if is_regular(file):
                    file.seek(0)
                    start = file.read(64)
        except OSError as error:
            message = f"Cannot write {path}: {error.strerror}."
            raise UsageError("cannot_write", message, "Name another --output.") from None
        is_ours = (
            encoding_of(start) == "utf-8-sig" and start.lstrip(b"\xef\xbb\xbf \r\n")[:1] in b"{"
        )
        if not is_ours:
            message = f"{path} holds something other than results in UTF-8, and is left as it is."
            raise UsageError("cannot_write", message, "Name another --output.")

    def append(self, report: Report) -> None:
        line = to_json(report).encode() + b"\n"
        try:
            with self._open() as file:  # reopened each time, so that it can be rotated
                _append(file, line)
        except OSError as error:
            message = f"The result was not added to {self._path}: {error.strerror}."
            raise PathgaugeError("cannot_write", message, "Free some space there.") from None

    def _open(self) -> io.FileIO:
        return io.FileIO(self._path, "a+")


def _append(file: io.FileIO, line: bytes) -> None:
    if is_regular(file):
        if sys.platform != "win32":
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX)
        file.seek(max(0, file.seek(0, os.SEEK_END) - 1))
        if file.read(1) not in (b"", b"\n"):  # a crash left the last line incomplete
            line = b"\n" + line
    write_whole(file, line, durable=True)
