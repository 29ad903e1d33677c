"""The one writer of a history. It keeps what it cannot write yet, and tries again."""

import secrets
import sqlite3
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import closing, suppress
from typing import NamedTuple

from pathgauge.base.errors import PathgaugeError
from pathgauge.base.report import Report
from pathgauge.metrics.evidence.clocks import retimed
from pathgauge.metrics.evidence.records import Minute, Record
from pathgauge.store.copies import set_aside
from pathgauge.store.database import is_damage, log_files
from pathgauge.store.history import History, unsaved_part, unsaved_path
from pathgauge.store.lock_file import LockFile
from pathgauge.store.writer import HistoryWriter, identity

_MAX_UNSAVED_MINUTES = 10_080  # a week of them; this bounds the memory
# Together these let a monitor end within 10 s, whatever holds a lock.
_START_WAIT_S, _WRITE_WAIT_S, _CHECK_S = 5.0, 0.05, 2.0
_WRITE_ERRORS = (sqlite3.Error, OSError, PathgaugeError)


class _FileState(NamedTuple):
    inode: tuple[int, int]
    size_bytes: int
    changed_ns: int


class Recorder:
    """Use it from one thread at a time. `on_saved` gets each record once it is on the disk.

    `history` is replaced when the file is, so do not keep it.
    """

    def __init__(
        self,
        path: str,
        warn: Callable[[str], None],
        on_saved: Callable[[Report | Record], object] = lambda _: None,
    ) -> None:
        self._name, self._warn, self._on_saved = path, warn, on_saved
        self._writer = 2 + secrets.randbits(30)
        self._booked_bytes: Counter[str] = Counter()  # by this recorder, saved or not
        self._unsaved: dict[object, Report | Record] = {}
        self._unsaved_bytes: Counter[str] = Counter()
        self._unsaved_settings: dict[str, str] = {}
        self._unsaved_step_ms = 0  # by which the rows on the disk have yet to move
        self._former: History | None = None  # a replaced file, until its rows are in the new one
        self.problem: str | None = None  # why the last write failed
        self.history = HistoryWriter(path, _START_WAIT_S)
        self._path = self.history.path
        try:
            self._lock = LockFile(self._path)
        except PathgaugeError:
            self.history.close()
            raise
        self.history.look_for_damage(_CHECK_S)
        self.history.db.execute(f"PRAGMA busy_timeout = {_WRITE_WAIT_S * 1000:.0f}")
        self._left_as = self._file_state()
        self._flush()

    def save(
        self, records: Iterable[Report | Record], month: str = "", cost_bytes: int = 0
    ) -> bool:
        """Returns whether everything, including what had to wait, is now on the disk."""
        for each in records:
            if not isinstance(each, Minute) or len(self._unsaved) < _MAX_UNSAVED_MINUTES:
                self._unsaved[identity(each)] = each
        self._book(month, cost_bytes)
        return self._flush()

    def remember(self, name: str, value: str) -> bool:
        self._unsaved_settings[name] = value
        return self._flush()

    def retime(self, step_ms: int, old_month: str, new_month: str) -> bool:
        """Moves all that this recorder was given, and the bytes that it booked in `old_month`."""
        moved = [retimed(each, step_ms) for each in self.unsaved]
        self._unsaved = {identity(each): each for each in moved}
        self._unsaved_step_ms += step_ms
        moved_bytes = self._booked_bytes[old_month]
        self._book(old_month, -moved_bytes)
        self._book(new_month, moved_bytes)
        return self._flush()

    def has_room(self) -> bool:
        """Whether the result of a test that starts now is sure to be saved."""
        return self._flush() and self._lock.reserve()

    @property
    def unsaved(self) -> list[Report | Record]:
        return list(self._unsaved.values())

    def close(self, is_owner: bool = False) -> None:
        """What still cannot be written goes to a file beside the history, or stays in `unsaved`."""
        if is_owner:
            self._lock.release_reserve()
        if not self._flush() and (self._unsaved or self._unsaved_bytes):
            self._save_beside()
        if not self.history.is_damaged and self._file_state() == self._left_as:
            self.history.give_up_log()
        for each in (self._former, self.history, self._lock):
            if each:
                each.close()

    def _book(self, month: str, cost_bytes: int) -> None:
        if cost_bytes:
            self._booked_bytes[month] += cost_bytes
            self._unsaved_bytes[month] += cost_bytes

    def _flush(self) -> bool:
        for _ in range(2):  # the first failure may free the reserve, or reveal damage
            try:
                self._follow_file()
                try:
                    self._mend()
                    self._write(self.history)
                finally:
                    self._note_own_change()
            except _WRITE_ERRORS as error:
                problem = str(error.message if isinstance(error, PathgaugeError) else error)
                self.history.is_damaged |= is_damage(error)
                if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_BUSY:
                    problem = "another program has locked it"
                    break
                self._lock.release_reserve()
            else:
                if self.problem:
                    self._warn("The history can be written again, and what waited is saved.")
                self.problem = None
                self._announce_saved()
                return True
        if problem != self.problem:
            self._warn(
                f"Cannot write the history: {problem.rstrip('.')}. New records wait in memory."
            )
        self.problem = problem
        return False

    def _write(self, history: HistoryWriter) -> None:
        if not (
            self._unsaved or self._unsaved_bytes or self._unsaved_settings or self._unsaved_step_ms
        ):
            history.empty_log()  # a reader may have kept the last write in it
            return
        with history.transaction():
            if self._unsaved_step_ms:
                history.retime(self._writer, self._unsaved_step_ms)
            history.add(self._unsaved.values(), self._writer)
            history.spend(self._unsaved_bytes)
            history.remember(self._unsaved_settings)

    def _announce_saved(self) -> None:
        saved = self.unsaved
        self._unsaved, self._unsaved_settings = {}, {}
        self._unsaved_bytes, self._unsaved_step_ms = Counter(), 0
        for each in saved:
            self._on_saved(each)

    def _save_beside(self) -> None:
        path = unsaved_path(self._path)
        with suppress(*_WRITE_ERRORS):
            with closing(HistoryWriter(path, _WRITE_WAIT_S)) as beside:
                self._write(beside)
            self._warn(f"What waited is in {path}. The next monitor moves it into the history.")
            self._announce_saved()

    def _file_state(self) -> _FileState | None:
        with suppress(OSError):
            stat = self._path.stat()
            return _FileState((stat.st_dev, stat.st_ino), stat.st_size, stat.st_mtime_ns)
        return None

    def _note_own_change(self) -> None:
        """A file that was replaced during the write must still be noticed."""
        state = self._file_state()
        if state and self._left_as and state.inode == self._left_as.inode:
            self._left_as = state

    def _open(self) -> None:
        self.history = HistoryWriter(self._name, _WRITE_WAIT_S)
        self._left_as = self._file_state()

    def _follow_file(self) -> None:
        """Opens the file again if it is not as we left it."""
        if not self._lock.is_in_place():
            former_lock, self._lock = self._lock, LockFile(self._path)
            former_lock.close()
        state, left_as = self._file_state(), self._left_as
        if state and state == left_as:
            return
        if state and left_as and state.inode == left_as.inode:
            # SQLite does not notice a file that was overwritten, and would trust its cache.
            self._left_as = None
            self.history.close()
            self._warn(f"Another program has changed {self._name}, so it is opened again.")
        elif left_as:
            self._left_as = None
            if self._former:  # it was replaced again before its rows could be moved
                self.history.close()
            self._former = self._former or self.history
            for each in log_files(self._path):  # they are the former file's, which keeps them open
                each.unlink(missing_ok=True)
            what = "replaced" if state else "deleted or moved"
            self._warn(f"{self._name} was {what}. It is opened again, and gets all that it held.")
        self._open()
        self.history.look_for_damage(_CHECK_S)

    def _mend(self) -> None:
        """Makes the file fit for writing, and gives it the rows that are elsewhere."""
        if self.history.is_damaged:
            aside = set_aside(self.history)
            self._left_as = None
            self._warn(
                f"{self._name} is damaged, and is kept as {aside}. "
                "The history goes on with all that could be read from it."
            )
            self._open()
        self.history.prepare(with_log=True)
        if self._former:
            with self.history.transaction():
                if not self._former.look_for_damage(_CHECK_S):
                    self.history.forget(self._writer)  # a copy may have them at their old times
                self.history.take_in(self._former)
            self._former.close()
            self._former = None
        with unsaved_part(self._path) as rest:
            if rest:
                with self.history.transaction():
                    self.history.take_in(rest, is_copy=False)
        if rest:
            rest.path.unlink()
