"""Reads result documents back, however they were saved."""

import io
import json
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from datetime import datetime
from functools import reduce
from operator import or_
from pathlib import Path
from types import GenericAlias, UnionType
from typing import Annotated, Any, BinaryIO, TextIO, Union, get_args, get_origin

import msgspec
from msgspec import NODEFAULT, Meta, Struct, field
from msgspec.structs import FieldInfo, fields

from pathgauge.errors import UsageError
from pathgauge.output.schema import AnyReport
from pathgauge.report import SCHEMA_VERSION, Report
from pathgauge.text import encoding_of

STDIN = "-"
MAX_INPUT_MIB = 1024
MAX_RESULTS = 100_000
_MOST_WARNINGS = 10
_MOST_TEARS_IN_A_ROW = 100  # each one costs a pass over its block
_BLOCK_BYTES = 1 << 20

# Quotes inside a JSON string are escaped, so a note cannot look like this.
_DOCUMENT_START = re.compile(r'\{\s*"(?:kind|event)"\s*:')
_FILLER = re.compile(r"[\s\ufeff]*")
_NEVER_NEGATIVE = re.compile(r"mbps$|bytes$|^(from_s|duration_s|sent|received|samples)$")


class _Head(Struct):
    """What tells a result from the other things that a file may hold."""

    kind: Any = None
    event: Any = "result"
    schema: Any = None


# The body is JSON text, or else already parsed. None stands for damage.
_Document = tuple[_Head, str | dict[str, Any]] | None


class _Unusable(Exception):
    """Why something in a file is skipped, as the end of a sentence."""


class SavedResults:
    """The results in some files, in their order, read one at a time. `-` is standard input."""

    def __init__(self, paths: Sequence[str], warn: Callable[[str], None]) -> None:
        """Fails now, before anything is read, if a file is missing or they are too large."""
        self._paths, self._warn = paths, warn
        # Not strict: other tools save 10 as 10.0 or as "10", and neither is ambiguous.
        self._decoder = msgspec.json.Decoder(_bounded(AnyReport), strict=False)
        self._first_skip = ""
        self._read_bytes = self._warnings = self.skipped = 0
        if STDIN in paths and sys.stdin is None:
            raise UsageError("cannot_read", "Standard input is closed.", "Name a file instead.")
        _check_size(sum(_size_bytes(path) for path in paths if path != STDIN))

    def __iter__(self) -> Iterator[Report]:
        count = 0
        for path in self._paths:
            for report in self._read(path):
                if (count := count + 1) > MAX_RESULTS:
                    raise _too_large(f"{MAX_RESULTS:,} results")
                yield report
        if self._warnings > _MOST_WARNINGS:
            self._warn(f"There are {self._warnings - _MOST_WARNINGS:,} more such warnings.")
        if not count:
            names = ", ".join(map(_name, self._paths))
            message = f"There is no usable result in {names}{self._first_skip}."
            raise UsageError("no_results", message, "Save one with --output, --json or --jsonl.")

    def _read(self, path: str) -> Iterator[Report]:
        try:
            with nullcontext(sys.stdin.buffer) if path == STDIN else Path(path).open("rb") as file:
                for line, block in _blocks(self._text(file)):
                    yield from self._reports(block, _name(path), line)
        except OSError as error:
            raise _unreadable(path, error) from None

    def _text(self, file: BinaryIO) -> TextIO:
        def count(size_bytes: int) -> None:  # a pipe has no size to check beforehand
            self._read_bytes += size_bytes
            _check_size(self._read_bytes)

        start = file.read(4)
        source = io.BufferedReader(_Rejoined(start, file, count), _BLOCK_BYTES)
        return io.TextIOWrapper(source, encoding_of(start), errors="replace")

    def _reports(self, block: str, name: str, line: int) -> Iterator[Report]:
        if (at := block.find("\ufffd")) >= 0:
            spoilt = line + block.count("\n", 0, at)
            self._warn_sparingly(f"{name}, line {spoilt}: some text is not UTF-8, and is lost.")
        counted = 0
        for at, document in _documents(block):
            line, counted = line + block.count("\n", counted, at), at
            place = f"{name}, line {line}"
            try:
                report = self._decode(document, place)
            except _Unusable as reason:
                self.skipped += 1
                self._first_skip = self._first_skip or f": at line {line}, {reason}"
                self._warn_sparingly(f"{place}: skipped, because {reason}.")
                continue
            if report is not None:
                yield report

    def _decode(self, document: _Document, place: str) -> Report | None:
        """None for a progress event."""
        if document is None:
            raise _Unusable("it is cut short, or is not JSON")
        head, body = document
        try:
            if head.event != "result":
                return None
            _check_schema(head.schema, place)
            if head.kind is None:
                raise _Unusable("it is not a pathgauge result")
            if isinstance(body, str):
                report: Report = self._decoder.decode(body)
            else:
                report = msgspec.convert(body, self._decoder.type, strict=False)
            _check_schema(report.schema, place)
        except (msgspec.DecodeError, ValueError, OverflowError, RecursionError) as error:
            raise _Unusable(f"a field is missing or impossible ({error!s:.200})") from None
        return report

    def _warn_sparingly(self, message: str) -> None:
        self._warnings += 1
        if self._warnings <= _MOST_WARNINGS:
            self._warn(message)


class _Rejoined(io.RawIOBase):
    """A stream with its first bytes put back, since a pipe cannot seek."""

    def __init__(self, start: bytes, rest: BinaryIO, count: Callable[[int], None]) -> None:
        self._start, self._rest, self._count = start, rest, count

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        content, self._start = self._start or self._rest.read(len(buffer)), b""
        self._count(len(content))
        buffer[: len(content)] = content
        return len(content)


def _blocks(file: TextIO) -> Iterator[tuple[int, str]]:
    """Text and its first line's number. Indented or not, a document starts in the first column."""
    line, parts = 1, list[str]()
    while text := file.read(_BLOCK_BYTES) + file.readline():
        # Files that were joined have their byte-order marks within.
        first, *rest = f"\n{text}".replace("\n\ufeff", "\n").split("\n{")
        parts.append(first[1:] + "\n" * bool(first and rest))
        for index, piece in enumerate(rest, 1):
            if block := "".join(parts):
                yield line, block
            line, parts = line + block.count("\n"), ["{", piece, "\n" * (index < len(rest))]
    yield line, "".join(parts)


def _documents(block: str) -> Iterator[tuple[int, _Document]]:
    """Each with its offset in the block."""
    try:
        head = msgspec.json.decode(block, type=_Head)
    except (msgspec.DecodeError, RecursionError):
        yield from _salvage(block)
    else:
        yield 0, (head, block)


def _salvage(block: str) -> Iterator[tuple[int, _Document]]:
    """The slow way. A shell's `>>` after a crash starts its document in the middle of a line."""
    at = tears = 0
    while (filler := _FILLER.match(block, at)) and (at := filler.end()) < len(block):
        try:
            value, end = json.JSONDecoder().raw_decode(block, at)
        except (ValueError, RecursionError):
            value = None
        if isinstance(value, dict | list):
            for each in value if isinstance(value, list) else [value]:
                body = each if isinstance(each, dict) else {}
                head = _Head(body.get("kind"), body.get("event", "result"), body.get("schema"))
                yield at, (head, body)
            at, tears = end, 0
            continue
        yield at, None
        following, tears = _DOCUMENT_START.search(block, at + 1), tears + 1
        if not following or tears > _MOST_TEARS_IN_A_ROW:
            return
        at = following.start()


def _check_schema(schema: object, place: str) -> None:
    if isinstance(schema, int | float) and schema > SCHEMA_VERSION:
        message = f"{place}: the result has schema {schema!s:.20}, and this version of pathgauge "
        message += f"reads schema {SCHEMA_VERSION}."
        raise UsageError("newer_schema", message, "Upgrade pathgauge.")


def _bounded(kind: Any, name: str = "") -> Any:
    """A subtype whose decoding fails on a value that cannot be true.

    The bounds are wide enough for any real run, and narrow enough that no later arithmetic
    overflows. msgspec checks them several times as fast as a walk in Python.
    """
    if kind in (int, float):
        most = 1 if name == "loss_ratio" else 10**10 if name.endswith("_s") else 10**18
        return Annotated[kind, Meta(ge=0 if _NEVER_NEGATIVE.search(name) else -most, le=most)]
    if get_origin(kind) is list:
        return GenericAlias(list, _bounded(get_args(kind)[0], name))
    if get_origin(kind) in (Union, UnionType):
        return reduce(or_, (_bounded(each, name) for each in get_args(kind)))
    if not (isinstance(kind, type) and issubclass(kind, Struct)):
        return kind
    own = fields(kind)
    times = [each.name for each in own if datetime in (each.type, *get_args(each.type))]
    changed = [
        (each.name, bounded, _default(each))
        for each in own
        if (bounded := _bounded(each.type, each.name)) != each.type
    ]
    if not changed and not times:
        return kind
    return msgspec.defstruct(
        kind.__name__,
        changed,
        bases=(kind,),
        namespace={"__post_init__": lambda part: _check_times(part, times)} if times else None,
        tag=kind.__struct_config__.tag,
        kw_only=True,
    )


def _default(known: FieldInfo) -> Any:
    factory = known.default_factory
    return known.default if factory is NODEFAULT else field(default_factory=factory)


def _check_times(part: Struct, names: list[str]) -> None:
    for name in names:
        if (time := getattr(part, name)) is None:
            continue
        if time.tzinfo is None:
            raise _Unusable(f"its {name} has no time zone (add Z for UTC)")
        if not 1900 <= time.year <= 9000:
            raise _Unusable(f"its {name} cannot be in the year {time.year}")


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
