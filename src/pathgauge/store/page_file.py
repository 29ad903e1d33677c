"""Writes the HTML page atomically, and never overwrites a file of results."""

import os
import secrets
import stat
import sys
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from pathgauge.base.errors import PathgaugeError, UsageError
from pathgauge.base.text import encoding_of
from pathgauge.store.saved import SQLITE_START, STDIN


class PageFile:
    """`-` is standard output."""

    def __init__(self, path: str, inputs: Iterable[str]) -> None:
        """Fails at once, before the inputs are read, if the path cannot be used."""
        self._name = path
        self._path = Path(os.path.realpath(path))  # so that a link stays a link
        if path == "-":
            return
        try:
            problem = self._problem(inputs)
        except OSError as error:
            problem = error.strerror
        if problem:
            message = f"Cannot write {path}: {problem}."
            raise UsageError("cannot_write", message, "Name another file for --html.")

    def _problem(self, inputs: Iterable[str]) -> str | None:
        if not self._path.exists():
            return None if self._path.parent.is_dir() else "there is no such folder"
        ours = self._path.stat()
        if not stat.S_ISREG(ours.st_mode):
            return "it is not a regular file"
        for each in inputs:
            theirs = os.fstat(sys.stdin.fileno()) if each == STDIN else Path(each).stat()
            if os.path.samestat(ours, theirs):
                return "it is one of the inputs"
        # An input may come through a pipe, and `--html *.json` takes the first match as OUT.
        with self._path.open("rb") as file:
            start = file.read(64)
        if start.startswith(SQLITE_START):
            return "it is a database, which may be a history"
        is_json = start.decode(encoding_of(start), "replace").lstrip().startswith(("{", "["))
        return "it holds JSON, which may be results" if is_json else None

    def write(self, page: str) -> None:
        if self._name == "-":
            sys.stdout.buffer.write(page.encode())
            return
        draft = self._path.with_name(f".pathgauge-{secrets.token_hex(8)}.tmp")
        try:
            with draft.open("xb") as file:
                with suppress(FileNotFoundError):  # a private page stays private
                    draft.chmod(stat.S_IMODE(self._path.stat().st_mode))
                file.write(page.encode())
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self._path)
        except OSError as error:
            message = f"Cannot write {self._name}: {error.strerror}."
            hint = "Check the folder's permissions and its free space."
            raise PathgaugeError("cannot_write", message, hint) from None
        finally:
            with suppress(OSError):
                draft.unlink()
