"""The file beside a history that keeps a second monitor out, and holds some disk space."""

import io
import os
import sys
from contextlib import suppress
from pathlib import Path

from pathgauge.base.errors import PathgaugeError, UsageError

# It gives this up when the disk is full. That is room for the test under way, and for weeks of
# minutes and outages.
_RESERVE_BYTES = 2 << 20


def _lock(file: io.FileIO) -> None:
    """Raises OSError if another process has the lock. The system frees it when we end in any way."""
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


class LockFile:
    def __init__(self, history: Path) -> None:
        self._path = Path(f"{history}-lock")
        try:
            self._file = io.FileIO(self._path, "a+")
        except OSError as error:
            message = f"Cannot write beside {history}: {error.strerror}."
            hint = "Name a --history in another folder."
            raise UsageError("cannot_write", message, hint) from None
        try:
            self._file.seek(0)
            _lock(self._file)
        except OSError:
            self.close()
            message = f"Another monitor is already writing to {history}."
            hint = "Stop that one, or name another --history."
            raise PathgaugeError("history_in_use", message, hint) from None

    def is_in_place(self) -> bool:
        with suppress(OSError):
            return os.path.samestat(os.fstat(self._file.fileno()), self._path.stat())
        return False

    def reserve(self) -> bool:
        try:
            while (missing_bytes := _RESERVE_BYTES - self._file.seek(0, os.SEEK_END)) > 0:
                self._file.write(os.urandom(min(missing_bytes, 65_536)))  # nothing compresses it
            os.fsync(self._file.fileno())
        except OSError:
            self.release_reserve()
            return False
        return True

    def release_reserve(self) -> None:
        with suppress(OSError):
            self._file.truncate(0)
            os.fsync(self._file.fileno())

    def close(self) -> None:
        self._file.close()
