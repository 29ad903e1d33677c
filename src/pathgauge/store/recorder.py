"""The one writer of a history. It keeps what it cannot write yet, and tries again."""

import io
import os
import sqlite3
import sys
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

from pathgauge.base.errors import PathgaugeError, UsageError
from pathgauge.base.report import Report
from pathgauge.metrics.evidence.records import Minute, Record
from pathgauge.store.history import History

# The lock file holds this much disk space, which it gives up when the disk is full. That is room
# for the test under way, and for weeks of minutes and outages.
_RESERVE_BYTES = 2 << 20
_MAX_UNSAVED_MINUTES = 10_080  # a week of them; this bounds the memory


def _lock(file: io.FileIO) -> None:
    """Raises OSError if another process has the lock. The system frees it when we end in any way."""
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


class Recorder:
    """Use it from one thread at a time."""

    def __init__(self, path: str, warn: Callable[[str], None]) -> None:
        self._warn = warn
        self._unsaved: dict[object, Report | Record] = {}
        self._unsaved_bytes: Counter[str] = Counter()
        self._is_failing = False
        self.history = History(path, create=True)
        try:
            self._reserve = io.FileIO(f"{Path(path).resolve()}-lock", "a+")
        except OSError as error:
            self.history.close()
            message = f"Cannot write beside {path}: {error.strerror}."
            raise UsageError(
                "cannot_write", message, "Name a --history in another folder."
            ) from None
        try:
            self._reserve.seek(0)
            _lock(self._reserve)
        except OSError:
            self.close()
            message = f"Another monitor is already writing to {path}."
            hint = "Stop that one, or name another --history."
            raise PathgaugeError("history_in_use", message, hint) from None

    def has_room(self) -> bool:
        """Whether the result of a test that starts now is sure to be saved."""
        if not self.save([]):
            return False
        try:
            while (missing_bytes := _RESERVE_BYTES - self._reserve.seek(0, os.SEEK_END)) > 0:
                self._reserve.write(os.urandom(min(missing_bytes, 65_536)))  # nothing compresses it
            os.fsync(self._reserve.fileno())
        except OSError:
            self._release_reserve()
            return False
        return True

    def _release_reserve(self) -> None:
        with suppress(OSError):
            self._reserve.truncate(0)
            os.fsync(self._reserve.fileno())

    def save(
        self, records: Iterable[Report | Record], month: str = "", cost_bytes: int = 0
    ) -> bool:
        """Returns whether everything, including what had to wait, is now on the disk."""
        for each in records:
            if not isinstance(each, Minute) or len(self._unsaved) < _MAX_UNSAVED_MINUTES:
                self._unsaved[type(each), each.started_at, getattr(each, "cause", None)] = each
        if cost_bytes:
            self._unsaved_bytes[month] += cost_bytes
        if not (self._unsaved or self._unsaved_bytes):
            return not self._is_failing
        for is_last_try in (False, True):
            try:
                self.history.save(self._unsaved.values(), self._unsaved_bytes)
            except sqlite3.Error as error:
                self._release_reserve()
                if is_last_try and not self._is_failing:
                    self._warn(f"Cannot write the history: {error}. New records wait in memory.")
                self._is_failing |= is_last_try
            else:
                self._unsaved, self._unsaved_bytes, self._is_failing = {}, Counter(), False
                break
        return not self._is_failing

    @property
    def unsaved(self) -> list[Report | Record]:
        return list(self._unsaved.values())

    def close(self, is_owner: bool = False) -> None:
        if is_owner:
            self._release_reserve()
        self.history.close()
        self._reserve.close()
