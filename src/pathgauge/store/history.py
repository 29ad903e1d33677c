"""A monitor's history: one SQLite file.

It has a rollback journal, not a write-ahead log, so that the one file is always the whole history.
Every query is short, since a reader and the writer take turns.
"""

import os
import sqlite3
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import msgspec

from pathgauge.base.errors import UsageError
from pathgauge.base.report import Report
from pathgauge.metrics.evidence.records import Minute, Record, Stretch

APPLICATION_ID = int.from_bytes(b"PGau")
_LOCK_WAIT_S = 30.0
_PAGE_ROWS = 200
_PAGE_MS = 30 * 86_400_000
# A history longer than the first number is read in stretches of the second, which bounds the
# memory. Every time zone's hours begin on a quarter, and the FCC rule's on a whole hour.
_STRETCHES_MS = ((400 * 86_400_000, 3_600_000), (3 * 86_400_000, 15 * 60_000))
_MAX_DOCUMENT_BYTES = 64 << 20

# A file of version N has had the first N of these. Never change one: add another.
MIGRATIONS = [
    """
    CREATE TABLE records (  -- results, outages and postponed tests, as zlib-compressed JSON
        id INTEGER PRIMARY KEY, started_ms INTEGER NOT NULL, kind TEXT NOT NULL,
        document BLOB NOT NULL, UNIQUE (started_ms, kind));
    CREATE TABLE minutes (
        started_ms INTEGER PRIMARY KEY, duration_s REAL NOT NULL, observed_s REAL NOT NULL,
        sent INTEGER NOT NULL, lost INTEGER NOT NULL, slow INTEGER NOT NULL,
        median_ms REAL, max_ms REAL, busy INTEGER NOT NULL);
    CREATE TABLE spending (month TEXT PRIMARY KEY, bytes INTEGER NOT NULL);
    CREATE TABLE settings (name TEXT PRIMARY KEY, value TEXT NOT NULL);
    """,
]
_MINUTE_COLUMNS = (
    "duration_s",
    "observed_s",
    "sent",
    "lost",
    "slow",
    "median_ms",
    "max_ms",
    "busy",
)
_STRETCHES = """
    SELECT min(started_ms) / 1e3, max(started_ms / 1e3 + duration_s), sum(observed_s), sum(sent),
        sum(lost), sum(sent * NOT busy), sum((lost + slow) * NOT busy), avg(median_ms), max(max_ms)
    FROM minutes WHERE started_ms >= ? AND started_ms < ? GROUP BY started_ms / ?
"""


def _ms(moment: datetime) -> int:
    return round(moment.timestamp() * 1000)


class History:
    """Its errors are UsageError while it opens or reads, and sqlite3.Error while it writes."""

    def __init__(self, path: str | os.PathLike[str], create: bool = False) -> None:
        self._path = path
        # Even a reader may have to roll back what a killed writer left half done.
        mode = "rwc" if create else "rw" if os.access(path, os.W_OK) else "ro"
        address = f"{Path(path).absolute().as_uri()}?mode={mode}"
        with self._reading():
            self._db = sqlite3.connect(
                address, _LOCK_WAIT_S, uri=True, isolation_level=None, check_same_thread=False
            )
        try:
            with self._reading():
                self._db.execute("PRAGMA trusted_schema = OFF")
                self._db.execute("PRAGMA synchronous = EXTRA")  # a power cut keeps each commit
                self._migrate(create)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._db.close()

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, TypeError, OverflowError) as error:
            message = f"Cannot use {self._path} as a history: {error}."
            hint = "Check the path, its permissions and the free space. The file is left as it is."
            raise UsageError("bad_history", message, hint) from None

    def _one(self, query: str, *values: object) -> Any:
        return (self._db.execute(query, values).fetchone() or [None])[0]

    def _migrate(self, may_create: bool) -> None:
        version = self._one("PRAGMA user_version")
        is_new = may_create and not version and not self._one("SELECT count(*) FROM sqlite_master")
        if not is_new and self._one("PRAGMA application_id") != APPLICATION_ID:
            raise sqlite3.DatabaseError("it is another program's database")
        if version > len(MIGRATIONS):
            message = f"{self._path} has version {version}, from a newer pathgauge."
            raise UsageError("newer_schema", message, "Upgrade pathgauge.")
        for number, script in enumerate(MIGRATIONS[version:], version + 1):
            marks = f"PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {number}"
            self._db.executescript(f"BEGIN IMMEDIATE; {script}; {marks}; COMMIT")

    def save(self, records: Iterable[Report | Record], spending: dict[str, int]) -> None:
        """All or nothing. `spending` adds bytes to months."""
        with self._db:
            self._db.execute("BEGIN IMMEDIATE")
            for each in records:
                self._insert(each)
            add = "INSERT INTO spending VALUES (?1, ?2) ON CONFLICT (month) DO UPDATE SET bytes = bytes + ?2"
            self._db.executemany(add, spending.items())

    def _insert(self, record: Report | Record) -> None:
        if isinstance(record, Minute):
            values = _ms(record.started_at), *(getattr(record, name) for name in _MINUTE_COLUMNS)
            self._db.execute("REPLACE INTO minutes VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)", values)
            return
        kind = f"{record.__struct_config__.tag} {getattr(record, 'cause', '')}".strip()
        document = zlib.compress(msgspec.json.encode(record))
        query = "REPLACE INTO records (started_ms, kind, document) VALUES (?, ?, ?)"
        self._db.execute(query, (_ms(record.started_at), kind, document))

    def setting(self, name: str) -> str | None:
        with self._reading():
            value: str | None = self._one("SELECT value FROM settings WHERE name = ?", name)
        return value

    def set(self, name: str, value: str) -> None:
        self._db.execute("REPLACE INTO settings VALUES (?, ?)", (name, value))

    def spent_bytes(self, month: str) -> int:
        with self._reading():
            return int(self._one("SELECT bytes FROM spending WHERE month = ?", month) or 0)

    def has_had_replies(self) -> bool:
        with self._reading():
            return bool(self._one("SELECT 1 FROM minutes WHERE observed_s > 0"))

    def documents(self, from_s: float | None = None) -> Iterator[tuple[int, bytes]]:
        """The id and the JSON of each record, oldest first. A damaged one is empty."""
        after = (-(2**62) if from_s is None else round(from_s * 1000), "")
        query = f"""SELECT started_ms, kind, id, document FROM records WHERE (started_ms, kind) > (?, ?)
            ORDER BY started_ms, kind LIMIT {_PAGE_ROWS}"""
        with self._reading():
            while rows := self._db.execute(query, after).fetchall():
                after = rows[-1][:2]
                yield from ((number, _unpacked(document)) for *_, number, document in rows)

    def latest_s(self, kind: str) -> float | None:
        query = "SELECT started_ms / 1e3 FROM records WHERE kind = ? ORDER BY started_ms DESC"
        with self._reading():
            latest: float | None = self._one(query, kind)
        return latest

    def _pages_ms(self) -> Iterator[tuple[int, int]]:
        query, end_ms = "SELECT min(started_ms) FROM minutes WHERE started_ms >= ?", -(2**62)
        while (first_ms := self._one(query, end_ms)) is not None:
            end_ms = (first_ms // _PAGE_MS + 1) * _PAGE_MS
            yield first_ms, end_ms

    def minutes(self) -> Iterator[Minute]:
        query = "SELECT * FROM minutes WHERE started_ms >= ? AND started_ms < ?"
        with self._reading():
            for page in self._pages_ms():
                for at_ms, *values in self._db.execute(query, page).fetchall():
                    fields = dict(zip(_MINUTE_COLUMNS, values, strict=True)) | {
                        "busy": bool(values[-1])
                    }
                    yield Minute(started_at=datetime.fromtimestamp(at_ms / 1000, UTC), **fields)

    def stretches(self) -> Iterator[Stretch]:
        with self._reading():
            first_ms, last_ms = (
                self._one(f"SELECT {f}(started_ms) FROM minutes") or 0 for f in ("min", "max")
            )
            step_ms = next(
                (ms for least_ms, ms in _STRETCHES_MS if last_ms - first_ms > least_ms), 1
            )
            for page in self._pages_ms():
                yield from (
                    Stretch(*row)
                    for row in self._db.execute(_STRETCHES, (*page, step_ms)).fetchall()
                )


def _unpacked(document: bytes) -> bytes:
    try:
        return zlib.decompressobj().decompress(document, _MAX_DOCUMENT_BYTES)
    except zlib.error:
        return b""
