"""Reads a monitor's history, of any version, and as much of a damaged one as it can.

Every query is short, so that a reader never holds up a writer for long.
"""

import os
import sqlite3
import time
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

import msgspec

from pathgauge.base.errors import UsageError
from pathgauge.metrics.capacity.results import CapacityReport
from pathgauge.metrics.evidence.line.log import Stretch
from pathgauge.metrics.evidence.records import Minute
from pathgauge.store import database, minutes
from pathgauge.store.rows import FIRST_KEY, LAST_KEY, Row, walk

_LOCK_WAIT_S = 30.0
_MAX_DOCUMENT_BYTES = 64 << 20
_LASTING_KINDS = ("outage", "bad_spell", "line_change")  # they bear on the time after their start


def _range_ms(from_s: float | None, to_s: float | None) -> tuple[int, int]:
    first_s, end_s = FIRST_KEY if from_s is None else from_s, LAST_KEY if to_s is None else to_s
    return round(max(FIRST_KEY, first_s * 1000)), round(min(LAST_KEY, end_s * 1000))


def unsaved_path(path: str | os.PathLike[str]) -> Path:
    """A small history of what a monitor could not write to this one before it ended."""
    return Path(f"{os.path.realpath(path)}-unsaved")


class History:
    """It changes nothing in the file. Its errors are UsageError."""

    _MAY_CREATE = False

    def __init__(self, path: str | os.PathLike[str], wait_s: float = _LOCK_WAIT_S) -> None:
        self._name, self.path = path, Path(os.path.realpath(path))
        self.is_damaged = False  # as far as it has been read
        with self._reading():
            self.db = database.connect(self.path, self._MAY_CREATE, wait_s)
        try:
            with self._reading():
                self.version = self._checked_version()
        except BaseException:
            self.db.close()
            raise

    def close(self) -> None:
        self.db.close()

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError, UnicodeDecodeError) as error:
            message = f"Cannot use {self._name} as a history: {error}."
            hint = "Check the path, its permissions and the free space. The file is left as it is."
            raise UsageError("bad_history", message, hint) from None

    def _note_damage(self) -> None:
        self.is_damaged = True

    def _rows(self, query: str, *values: object) -> list[Row]:
        """There are none if they are damaged."""
        with self._reading():
            try:
                return self.db.execute(query, values).fetchall() if self.version else []
            except (sqlite3.Error, UnicodeDecodeError) as error:
                if not (self.is_damaged or database.is_damage(error)):
                    raise
        self._note_damage()
        return []

    def _one(self, query: str, *values: object) -> Any:
        return next((row[0] for row in self._rows(query, *values)), None)

    def _checked_version(self) -> int:
        try:
            tables = self.db.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]
        except (sqlite3.Error, UnicodeDecodeError) as error:
            if not database.is_damage(error):
                raise
            # Only with this does SQLite read a file that is shorter than its header says.
            self.db.execute("PRAGMA writable_schema = ON")
            self.is_damaged = tables = True
        version, owner, page_bytes = (
            int(self.db.execute(f"PRAGMA {name}").fetchone()[0])
            for name in ("user_version", "application_id", "page_size")
        )
        if (version or tables or not self._MAY_CREATE) and owner != database.APPLICATION_ID:
            raise sqlite3.DatabaseError("it is another program's database")
        if version > len(database.MIGRATIONS):
            message = f"{self._name} has version {version}, from a newer pathgauge."
            raise UsageError("newer_schema", message, "Upgrade pathgauge.")
        self.is_damaged |= bool(self.path.stat().st_size % page_bytes)
        return version

    def look_for_damage(self, most_s: float) -> bool:
        """Whether the file is damaged, as far as can be seen in that time."""
        end_s = time.monotonic() + most_s
        self.db.set_progress_handler(lambda: time.monotonic() > end_s, 10_000)
        with suppress(UsageError):  # the time is up
            self.is_damaged |= self._one("PRAGMA quick_check(1)") not in ("ok", None)
        self.db.set_progress_handler(None, 0)
        return self.is_damaged

    def settings(self) -> dict[str, str]:
        rows = self._rows("SELECT name, value FROM settings")
        return {row[0]: row[1] for row in rows if tuple(map(type, row)) == (str, str)}

    def setting(self, name: str) -> str | None:
        return self.settings().get(name)

    def spending(self) -> dict[str, int]:
        """The bytes of each month."""
        rows = self._rows("SELECT month, bytes FROM spending")
        return {row[0]: row[1] for row in rows if tuple(map(type, row)) == (str, int)}

    def has_had_replies(self) -> bool:
        return bool(self._one("SELECT 1 FROM minutes WHERE observed_s > 0 LIMIT 1"))

    def latest_capacity_reports(self, seconds: float) -> list[CapacityReport]:
        """The last one, and those of so many seconds before it, oldest first."""
        query = "SELECT started_ms / 1e3 FROM records WHERE kind = 'capacity'"
        reports = []
        if (latest_s := self._one(f"{query} ORDER BY started_ms DESC LIMIT 1")) is not None:
            for _, kind, _, number in self.record_keys(*_range_ms(latest_s - seconds, None)):
                if kind == "capacity":
                    with suppress(msgspec.DecodeError):
                        document = self.document(number)
                        reports.append(msgspec.json.decode(document, type=CapacityReport))
        return reports

    def record_keys(self, first_ms: int = FIRST_KEY, end_ms: int = LAST_KEY) -> Iterator[Row]:
        """The start, kind, writer and id of each record, oldest first."""
        if not self.version:
            return
        writer, faults = ("writer",) if self.version > 1 else (), list[None]()
        key, columns = ("started_ms", "kind", *writer), f"kind, {writer[0] if writer else 0}"
        select = f"SELECT started_ms, {columns}, id FROM records"
        row_type: Any = tuple[minutes.TimeMs, str, int, int]
        last: Row = (first_ms,)
        with self._reading():
            if not self.is_damaged:
                rows = walk(
                    self.db, select, key, row_type, lambda: faults.append(None), first_ms, end_ms
                )
                for row in rows:
                    if faults:
                        break
                    yield (last := row)
                if not faults:
                    return
            # The index may be what is damaged, and the table holds the same keys.
            self._note_damage()
            select = f"SELECT id, started_ms, {columns} FROM records NOT INDEXED"
            row_type = tuple[int, minutes.TimeMs, str, int]
            rows = walk(self.db, select, ("id",), row_type, self._note_damage, first=1)
            keys = sorted((*row[1:], row[0]) for row in rows)
            yield from (row for row in keys if row > last and row[0] < end_ms)

    def document(self, number: int) -> bytes:
        """The JSON of the record with this id. A damaged one is empty."""
        with suppress(zlib.error, TypeError):
            packed = self._one("SELECT document FROM records WHERE id = ?", number)
            unpacker = zlib.decompressobj()
            document = unpacker.decompress(packed, _MAX_DOCUMENT_BYTES)
            if unpacker.eof:  # only then has the checksum been compared
                return document
        self._note_damage()
        return b""

    def documents(
        self, from_s: float | None = None, to_s: float | None = None
    ) -> Iterator[tuple[int, bytes]]:
        """The id and the JSON of each readable record that starts in this time, oldest first.

        Before them come the last earlier outage and bad spell of each cause, which may reach into
        it, and the last earlier change of line.
        """
        first_ms, end_ms = _range_ms(from_s, to_s)
        query = "SELECT max(started_ms), kind, id FROM records WHERE started_ms < ? GROUP BY kind"
        for _, kind, number in self._rows(f"{query} ORDER BY 1", first_ms):
            if str(kind).startswith(_LASTING_KINDS) and (document := self.document(number)):
                yield number, document
        for *_, number in self.record_keys(first_ms, end_ms):
            if document := self.document(number):
                yield number, document

    def minute_rows(self, first_ms: int = FIRST_KEY, end_ms: int = LAST_KEY) -> Iterator[Row]:
        """Those that overlap this time."""
        if not self.version:
            return
        key: tuple[str, ...] = ("started_ms", "writer")
        columns = *key, *minutes.FIELDS
        if self.version == 1:
            key, columns = key[:1], (key[0], "0", *minutes.FIELDS[:-1], "NULL")
        select = f"SELECT {', '.join(columns)} FROM minutes"
        span_ms = first_ms - minutes.LONGEST_MINUTE_MS, end_ms
        if first_ms == FIRST_KEY:  # steps over damage are only fine if they start near it
            span_ms = self._minutes_span_ms(first_ms, end_ms)[0], end_ms
        with self._reading():
            query = self.db, select, key, minutes.ROW_TYPE
            for row in walk(*query, self._note_damage, *span_ms, has_checksums=False):
                if row[0] >= first_ms or row[0] + row[2] * 1000 > first_ms:
                    yield row

    def _minutes_span_ms(self, first_ms: int, end_ms: int) -> tuple[int, int]:
        first, last = (
            self._one(f"SELECT {end}(started_ms) FROM minutes") for end in ("min", "max")
        )
        return (
            max(first_ms, first) if isinstance(first, int) else first_ms,
            min(end_ms, last) if isinstance(last, int) else end_ms,
        )

    def minutes(self, from_s: float | None = None, to_s: float | None = None) -> Iterator[Minute]:
        return map(minutes.minute_of, self.minute_rows(*_range_ms(from_s, to_s)))

    def stretches(
        self, from_s: float | None = None, to_s: float | None = None
    ) -> Iterator[Stretch]:
        range_ms = _range_ms(from_s, to_s)
        first_ms, last_ms = self._minutes_span_ms(*range_ms)
        return minutes.stretches_of(self.minute_rows(*range_ms), last_ms - first_ms)


@contextmanager
def unsaved_part(path: str | os.PathLike[str]) -> Iterator[History | None]:
    """The history at `unsaved_path`, if there is one. A full disk may have left it empty."""
    try:
        rest = History(unsaved_path(path), 0) if unsaved_path(path).exists() else None
    except UsageError:
        rest = None
    with closing(rest) if rest else nullcontext():
        yield rest
