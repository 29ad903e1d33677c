"""Reads result documents back, however they were saved."""

import io
import json
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, nullcontext, suppress
from pathlib import Path
from typing import Any, TextIO

import msgspec

from pathgauge.base.errors import UsageError
from pathgauge.base.report import SCHEMA_VERSION, Report
from pathgauge.base.text import encoding_of
from pathgauge.metrics.evidence.line.log import LineLog
from pathgauge.metrics.evidence.records import Record
from pathgauge.output.kinds import any_report
from pathgauge.store.bounds import bounded

STDIN = "-"
SQLITE_START = b"SQLite format 3\0"
DAMAGED = "{} is damaged. What can be read of it is used, so results and outages may be missing."
# These two limits bound the time and memory that a report can take.
MAX_INPUT_MIB = 1024
MAX_RESULTS = 100_000
_MAX_WARNINGS = 10  # later ones are only counted, so that they do not flood the terminal
_MAX_CONSECUTIVE_DAMAGED_DOCUMENTS = 100  # each one costs a pass over its block
_BLOCK_BYTES = 1 << 20
_DECODING_ERRORS = (msgspec.DecodeError, ValueError, OverflowError, RecursionError)

# Quotes inside a JSON string are escaped, so a note cannot look like this.
_DOCUMENT_START = re.compile(r'\{\s*"(?:kind|event)"\s*:')
_FILLER = re.compile(r"[\s\ufeff]*")


class _Unusable(Exception):
    """Why something in a file is skipped, as the end of a sentence."""


class SavedResults:
    """The results in some files, in their order, read one at a time. `-` is standard input."""

    def __init__(
        self,
        paths: Sequence[str],
        warn: Callable[[str], None],
        on_record: Callable[[Record], object] | None = None,
    ) -> None:
        """Fails now, before anything is read, if a file is missing or they are too large."""
        self._paths, self._warn = paths, warn
        # Not strict: other tools save 10 as 10.0 or as "10", and neither is ambiguous.
        self._decoder = msgspec.json.Decoder(bounded(any_report() | Record), strict=False)
        self._first_skip = ""
        self._on_record = on_record  # gets a monitor's own records, which otherwise go to `log`
        self.histories = {path for path in paths if path != STDIN and _is_sqlite(path)}
        self.log = LineLog()
        # Histories are read only from and to these times, though a few earlier records come too.
        self.range_s: tuple[float | None, float | None] = None, None
        self.time_zone: str | None = None  # the last one that was recorded
        self._read_bytes = self._warnings = self.skipped = 0
        if STDIN in paths and sys.stdin is None:
            raise UsageError("cannot_read", "Standard input is closed.", "Name a file instead.")
        _check_size(
            sum(_size_bytes(path) for path in paths if path not in {STDIN, *self.histories})
        )

    def __iter__(self) -> Iterator[Report]:
        count = has_any = 0
        for path in self._paths:
            for each in self._read_history(path) if path in self.histories else self._read(path):
                has_any = True
                if not isinstance(each, Report):
                    if self._on_record:
                        self._on_record(each)
                    else:
                        self.log.add([each])
                    continue
                if (count := count + (path not in self.histories)) > MAX_RESULTS:
                    raise _too_large(f"{MAX_RESULTS:,} results")
                self.time_zone = each.time_zone or self.time_zone
                yield each
        if self._warnings > _MAX_WARNINGS:
            self._warn(f"There are {self._warnings - _MAX_WARNINGS:,} more such warnings.")
        if not has_any and not self.histories:
            names = ", ".join(map(_name, self._paths))
            message = f"There is no usable result in {names}{self._first_skip}."
            raise UsageError("no_results", message, "Save one with --output, --json or --jsonl.")

    def _read_history(self, path: str) -> Iterator[Report | Record]:
        """It has no size limit, since it is read a few rows at a time."""
        from pathgauge.store.history import History, unsaved_part

        with closing(History(path)) as whole, unsaved_part(path) as rest:
            for history in filter(None, (whole, rest)):
                self.time_zone = history.setting("time_zone") or self.time_zone
                for number, document in history.documents(*self.range_s):
                    yield from self._reports(document.decode(errors="replace"), path, number)
                if self._on_record:
                    yield from history.minutes(*self.range_s)
                else:
                    self.log.add(history.stretches(*self.range_s))
                if history.is_damaged:
                    self._warn(DAMAGED.format(path))

    @property
    def are_all_histories(self) -> bool:
        return self.histories == set(self._paths)

    def _read(self, path: str) -> Iterator[Report | Record]:
        try:
            with Path(path).open("rb") if path != STDIN else nullcontext(sys.stdin.buffer) as raw:
                file = io.BufferedReader(raw)  # type: ignore[type-var]
                text = io.TextIOWrapper(file, encoding_of(file.peek(4)), errors="replace")
                for line, block in _blocks(self._chunks(text)):
                    yield from self._reports(block, _name(path), line)
        except OSError as error:
            raise _unreadable(path, error) from None

    def _chunks(self, file: TextIO) -> Iterator[str]:
        """Each ends at the end of a line. They are counted, since a pipe has no size to check."""
        while text := file.read(_BLOCK_BYTES) + file.readline(MAX_INPUT_MIB << 20):
            self._read_bytes += len(text)
            _check_size(self._read_bytes)
            yield text

    def _reports(self, block: str, name: str, line: int) -> Iterator[Report | Record]:
        if (at := block.find("\ufffd")) >= 0:
            damaged_line = line + block.count("\n", 0, at)
            self._warn_up_to_limit(
                f"{name}, line {damaged_line}: some text is not UTF-8, and is lost."
            )
        with suppress(*_DECODING_ERRORS):  # fast path: most blocks are one valid result
            if (whole := self._decoder.decode(block)).schema <= SCHEMA_VERSION:
                yield whole
                return
        counted = 0
        for at, document in _documents(block):
            line, counted = line + block.count("\n", counted, at), at
            try:
                if document is None or document.get("event", "result") == "result":
                    yield self._convert(document, f"{name}, line {line}")
            except _Unusable as reason:
                self.skipped += 1
                self._first_skip = self._first_skip or f": at line {line}, {reason}"
                self._warn_up_to_limit(f"{name}, line {line}: skipped, because {reason}.")

    def _convert(self, document: dict[str, Any] | None, place: str) -> Report:
        if document is None:
            raise _Unusable("it is cut short, or is not JSON")
        _check_schema(document.get("schema"), place)
        if "kind" not in document:
            raise _Unusable("it is not a pathgauge result")
        try:
            report: Report = msgspec.convert(document, self._decoder.type, strict=False)
        except _DECODING_ERRORS as error:
            raise _Unusable(f"a field is missing or impossible ({error!s:.200})") from None
        _check_schema(report.schema, place)
        return report

    def _warn_up_to_limit(self, message: str) -> None:
        self._warnings += 1
        if self._warnings <= _MAX_WARNINGS:
            self._warn(message)


def _blocks(chunks: Iterator[str]) -> Iterator[tuple[int, str]]:
    """Text and its first line's number. Indented or not, a document starts in the first column."""
    line, parts = 1, list[str]()
    for text in chunks:
        # Files that were joined have their byte-order marks within.
        first, *rest = f"\n{text}".replace("\n\ufeff", "\n").split("\n{")
        parts.append(first[1:] + ("\n" if first and rest else ""))
        for index, piece in enumerate(rest, 1):
            if block := "".join(parts):
                yield line, block
            line, parts = line + block.count("\n"), ["{", piece, "\n" if index < len(rest) else ""]
    yield line, "".join(parts)


def _documents(block: str) -> Iterator[tuple[int, dict[str, Any] | None]]:
    """Each with its offset in the block, and None for a damaged one.

    After a crash, a shell's `>>` starts the next document in the middle of a line.
    """
    at = damaged = 0
    while (filler := _FILLER.match(block, at)) and (at := filler.end()) < len(block):
        try:
            value, end = json.JSONDecoder().raw_decode(block, at)
        except (ValueError, RecursionError):
            value = None
        if isinstance(value, dict | list):
            values = value if isinstance(value, list) else [value]
            yield from ((at, each if isinstance(each, dict) else {}) for each in values)
            at, damaged = end, 0
            continue
        yield at, None
        following, damaged = _DOCUMENT_START.search(block, at + 1), damaged + 1
        if not following or damaged > _MAX_CONSECUTIVE_DAMAGED_DOCUMENTS:
            return
        at = following.start()


def _check_schema(schema: object, place: str) -> None:
    if isinstance(schema, int | float) and schema > SCHEMA_VERSION:
        message = f"{place}: the result has schema {schema!s:.20}, and this version of pathgauge "
        message += f"reads schema {SCHEMA_VERSION}."
        raise UsageError("newer_schema", message, "Upgrade pathgauge.")


def _is_sqlite(path: str) -> bool:
    with suppress(OSError):
        if Path(path).is_file():  # reading from a pipe would use up its start
            with Path(path).open("rb") as file:
                return file.read(len(SQLITE_START)) == SQLITE_START
    return False


def _name(path: str) -> str:
    return "standard input" if path == STDIN else path


def _size_bytes(path: str) -> int:
    try:
        return Path(path).stat().st_size
    except OSError as error:
        raise _unreadable(path, error) from None


def _unreadable(path: str, error: OSError) -> UsageError:
    message = f"Cannot read {_name(path)}: {error.strerror}."
    return UsageError("cannot_read", message, "Check the path and its permissions.")


def _check_size(size_bytes: int) -> None:
    if size_bytes > MAX_INPUT_MIB << 20:
        raise _too_large(f"{MAX_INPUT_MIB} MiB")


def _too_large(limit: str) -> UsageError:
    hint = "Give fewer files, or the latest lines: tail -n 10000 FILE | pathgauge report -"
    return UsageError("too_large", f"The input is over the limit of {limit}.", hint)
