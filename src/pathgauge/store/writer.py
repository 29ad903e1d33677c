"""Changes a history. Its errors are sqlite3.Error, once the file is open."""

import sqlite3
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress

import msgspec

from pathgauge.base.report import Report
from pathgauge.metrics.evidence.clocks import retimed
from pathgauge.metrics.evidence.records import Minute, Record
from pathgauge.store import database, minutes
from pathgauge.store.history import History

_FAULTS = ("outage", "bad_spell")  # the cause of one may change while it lasts
_PUT_MINUTE = f"""REPLACE INTO minutes (started_ms, writer, {", ".join(minutes.FIELDS)})
    VALUES (?, ?{", ?" * len(minutes.FIELDS)})"""
_PUT_RECORD = "REPLACE INTO records (started_ms, kind, writer, document) VALUES (?, ?, ?, ?)"
_PUT_BYTES = "INSERT INTO spending VALUES (?1, ?2) ON CONFLICT (month) DO UPDATE SET bytes ="


def identity(record: Report | Record) -> tuple[int, str]:
    """A record replaces the one with the same."""
    tag = str(record.__struct_config__.tag)
    return minutes.ms_of(record.started_at), tag if tag in _FAULTS else _kind(record)


def _kind(record: Report | Record) -> str:
    return f"{record.__struct_config__.tag} {getattr(record, 'cause', None) or ''}".strip()


class HistoryWriter(History):
    """It makes the file if there is none. Call the methods that write inside `transaction`."""

    _MAY_CREATE = True
    _is_prepared = False

    def prepare(self, with_log: bool = False) -> None:
        """Migrates the file. `with_log` lets it be written while others read it."""
        if self._is_prepared:
            return
        self.db.execute("PRAGMA synchronous = EXTRA")  # a power cut keeps each commit
        database.migrate(self.db, self.version)
        self.version = len(database.MIGRATIONS)
        if with_log:
            mode = "DELETE" if database.is_on_network(self.path) else "WAL"
            self.db.execute(f"PRAGMA journal_mode = {mode}")
        self._is_prepared = True

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """All or nothing."""
        self.prepare()
        with self.db:
            self.db.execute("BEGIN IMMEDIATE")
            yield
        self.empty_log()

    def empty_log(self) -> None:
        with suppress(sqlite3.Error):  # what is in the log is safe, and the next call moves it
            self.db.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchall()

    def give_up_log(self) -> None:
        """Without it, any program can read the file where it may not write."""
        self.empty_log()
        with suppress(sqlite3.Error):  # another program still has it open
            self.db.execute("PRAGMA journal_mode = DELETE")

    def add(self, records: Iterable[Report | Record], writer: int = 1) -> None:
        for each in records:
            if isinstance(each, Minute):
                self.db.execute(_PUT_MINUTE, minutes.row_of(each, writer))
                continue
            self._put(
                minutes.ms_of(each.started_at), _kind(each), writer, msgspec.json.encode(each)
            )

    def _put(self, at_ms: int, kind: str, writer: int, document: bytes) -> None:
        # Writer 0 is version 1, in which two causes with one start are two outages.
        if writer and (tag := kind.partition(" ")[0]) in _FAULTS:
            query = "DELETE FROM records WHERE started_ms = ? AND kind GLOB ? AND writer = ?"
            self.db.execute(query, (at_ms, f"{tag}*", writer))
        self.db.execute(_PUT_RECORD, (at_ms, kind, writer, zlib.compress(document)))

    def spend(self, bytes_by_month: Mapping[str, int]) -> None:
        self.db.executemany(f"{_PUT_BYTES} bytes + ?2", bytes_by_month.items())
        self.db.execute("DELETE FROM spending WHERE bytes = 0")

    def remember(self, settings: Mapping[str, str]) -> None:
        self.db.executemany("REPLACE INTO settings VALUES (?, ?)", settings.items())

    def retime(self, writer: int, step_ms: int) -> None:
        """Moves the rows of one writer, which is not 0."""
        from pathgauge.output.kinds import any_report

        decoder = msgspec.json.Decoder(any_report() | Record)
        query = "SELECT id FROM records WHERE writer = ?"
        for (number,) in self.db.execute(query, (writer,)).fetchall():
            with suppress(msgspec.DecodeError):  # a damaged one
                moved = msgspec.json.encode(retimed(decoder.decode(self.document(number)), step_ms))
                query = "UPDATE records SET document = ? WHERE id = ?"
                self.db.execute(query, (zlib.compress(moved), number))
        for table in ("records", "minutes"):
            # In two moves, since a row may land where another has yet to leave.
            query = (
                f"UPDATE {table} SET started_ms = started_ms + ?, writer = -writer WHERE writer = ?"
            )
            self.db.execute(query, (step_ms, writer))
            self.db.execute(query, (0, -writer))

    def forget(self, writer: int) -> None:
        for table in ("records", "minutes"):
            self.db.execute(f"DELETE FROM {table} WHERE writer = ?", (writer,))

    def take_in(self, other: History, is_copy: bool = True) -> None:
        """Adds all that can be read of another history. A copy's bytes are not counted twice."""
        for at_ms, kind, writer, number in other.record_keys():
            if document := other.document(number):
                self._put(at_ms, kind, writer, document)
        self.db.executemany(_PUT_MINUTE, other.minute_rows())
        total = "max(bytes, ?2)" if is_copy else "bytes + ?2"
        self.db.executemany(f"{_PUT_BYTES} {total}", other.spending().items())
        self.remember(other.settings())
