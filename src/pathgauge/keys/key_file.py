"""Key files: udpst's `id,key` lines, or TOML. No error ever quotes a line."""

import re
from datetime import UTC, date, datetime
from os import PathLike
from typing import Any

from pathgauge.base.errors import OptionError, PathgaugeError, UsageError
from pathgauge.base.text import read_text
from pathgauge.keys.table import MAX_KEY_ID, Key

MAX_FILE_BYTES = 256 * 1024  # allows 1 KiB for each of the 256 key ids
_CODE = "bad_key_file"
_LINE_HINT = "Each line is `id,key`, with an id from 0 to 255; `pathgauge keygen` writes one."
_TOML_HINT = 'Each key is a [[keys]] table with `id = 0` and `key = "..."`.'
_TIMES = ("send_from", "send_until", "accept_from", "accept_until")
_TYPES = {"id": int, "key": str, "name": str, "max_bandwidth_mbps": int, "allow_fixed_rate": bool}


class _LineError(Exception):
    def __init__(self, line: int, problem: str) -> None:
        self.line = line
        self.problem = problem


def is_toml(text: str) -> bool:
    first = re.search(r"^[^\S\n]*[^#\s].*", text, re.MULTILINE)
    return first is not None and re.match(r"\s*(\[|keys\s*=)", first[0]) is not None


def read_key_file(path: str | PathLike[str]) -> list[Key]:
    text = read_text(path, MAX_FILE_BYTES, _CODE)
    toml = is_toml(text)
    hint = _TOML_HINT if toml else _LINE_HINT
    lines_by_id: dict[int, int] = {}
    try:
        rows = _toml_rows(text) if toml else _plain_rows(text)
        for line, key in rows:
            if key.id in lines_by_id:
                raise _LineError(line, f"id {key.id} is already on line {lines_by_id[key.id]}")
            lines_by_id[key.id] = line
    except _LineError as error:
        raise UsageError(_CODE, f"{path}, line {error.line}: {error.problem}.", hint) from None
    if not rows:
        raise UsageError(_CODE, f"{path} holds no key.", hint)
    return [key for _, key in rows]


def _key(line: int, secret: str, **columns: Any) -> tuple[int, Key]:
    if not 0 <= columns["id"] <= MAX_KEY_ID:
        raise _LineError(line, f"the id is not from 0 to {MAX_KEY_ID}")
    try:
        return line, Key(secret, **columns)
    except PathgaugeError as error:
        raise _LineError(line, error.message[0].lower() + error.message[1:-1]) from None


def c_integer(text: str) -> int | None:
    """Reads a number as udpst does, by the rules of C: 0x10 is 16, and 010 is 8."""
    if not re.fullmatch(r"0[xX][0-9a-fA-F]{1,8}|0[0-7]{0,8}|[1-9][0-9]{0,8}", text):
        return None
    return int(text, 16 if text[:2].lower() == "0x" else 8 if text[0] == "0" else 10)


def _plain_rows(text: str) -> list[tuple[int, Key]]:
    rows = []
    for line, content in enumerate(text.split("\n"), 1):
        # As in udpst: "#" starts a comment anywhere, and blanks separate as commas do.
        fields = content.partition("#")[0].replace(",", " ").split()
        if not fields:
            continue
        if len(fields) != 2:
            raise _LineError(line, f"expected an id and a key, found {len(fields)} field(s)")
        number, secret = fields
        if (key_id := c_integer(number)) is None:
            raise _LineError(line, "the id is not a number")
        rows.append(_key(line, secret, id=key_id))
    return rows


def _toml_rows(text: str) -> list[tuple[int, Key]]:
    from pathgauge.base.toml_file import TomlError, in_known_case, parse_toml  # slow to import

    lines = text.split("\n")
    try:
        document = parse_toml(text)
    except TomlError as error:
        raise _LineError(error.line, error.problem) from None
    tables = document.get("keys")
    if list(document) != ["keys"] or not isinstance(tables, list):
        raise _LineError(1, "the file must hold [[keys]] tables and nothing else")
    known = [*_TYPES, *_TIMES]
    tables = [in_known_case(each, known) if isinstance(each, dict) else each for each in tables]
    starts = [at for at, content in enumerate(lines, 1) if content.lstrip().startswith("[[")]
    starts += [1] * (len(tables) - len(starts))  # inline tables have no line of their own
    return [_toml_row(table, lines, start) for table, start in zip(tables, starts, strict=False)]


def _toml_row(table: Any, lines: list[str], start: int) -> tuple[int, Key]:
    def line_of(name: str) -> int:
        following = enumerate(lines[start:], start + 1)
        return next(
            (at for at, text in following if text.partition("=")[0].strip().lower() == name), start
        )

    if not isinstance(table, dict) or not {"id", "key"} <= set(table):
        raise _LineError(start, "the table needs both id and key")
    for name, value in table.items():
        if name in _TIMES:
            table[name] = _moment(value, name, line_of(name))
        elif name not in _TYPES:  # not named: it could be a key on the wrong side of "="
            known = ", ".join([*_TYPES, *_TIMES])
            raise _LineError(line_of(name), f"unknown setting; the known ones are {known}")
        elif type(value) is not _TYPES[name]:
            wanted = {int: "a whole number", str: "text in quotes", bool: "true or false"}
            raise _LineError(line_of(name), f"{name} must be {wanted[_TYPES[name]]}")
    return _key(line_of("id"), table.pop("key").strip(), **table)


def _moment(value: object, name: str, line: int) -> datetime:
    if isinstance(value, datetime) and value.tzinfo:
        return value
    if type(value) is date:
        return datetime(value.year, value.month, value.day, tzinfo=UTC)
    problem = f"{name} must be a date, or a time with its zone, such as 2027-01-31T12:00:00Z"
    raise _LineError(line, problem)


def load_keys(
    key: str | Key | None, key_file: str | PathLike[str] | None, ids: range | list[int]
) -> list[Key]:
    """From the key arguments of the API to a table. A key given as text gets each of `ids`."""
    if key is not None and key_file is not None:
        raise OptionError("key_file", "cannot go with a key", "Give only one of them.")
    if key_file is not None:
        return read_key_file(key_file)
    if isinstance(key, str):
        return [Key(key, key_id) for key_id in ids]
    return [key] if key else []
