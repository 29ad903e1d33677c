"""A small TOML file that a person has typed. Every error names its line."""

import re
import tomllib
from collections.abc import Collection
from difflib import get_close_matches
from os import PathLike
from typing import Any

from pathgauge.base.errors import UsageError
from pathgauge.base.text import read_text

MAX_FILE_BYTES = 64 * 1024
FORMAT_VERSION = 1  # a file without `version` has this one
# What word processors and web pages put in place of quotes and spaces.
_PLAIN = str.maketrans("\u201c\u201d\u201e\u2018\u2019\u00a0\u202f", '"""\'\'  ')
_SETTING = re.compile(r"([^=#]*)=\s*([^#]*)(.*)")


def _normalised(line: str, quote_values: bool) -> str:
    if not (match := _SETTING.fullmatch(line)):
        return line.lower() if line.lstrip().startswith("[") else line
    name, value, comment = match[1].lower(), match[2].strip(), match[3]
    if quote_values and value and value[0] not in "\"'[{":
        return f"{name}= '{value}' {comment}"
    return f"{name}= {match[2]}{comment}"


class TomlFile:
    """Names may have any letter case. With `quote_values`, each bare value is read as text."""

    def __init__(
        self, path: str | PathLike[str], code: str, example: str, quote_values: bool = False
    ) -> None:
        self._path, self._code, self._example = path, code, example
        text = read_text(path, MAX_FILE_BYTES, code).translate(_PLAIN)
        self._lines = [_normalised(line, quote_values) for line in text.split("\n")]
        try:
            self.content: dict[str, Any] = tomllib.loads("\n".join(self._lines))
        except (ValueError, RecursionError) as error:
            place = re.search(r"at line (\d+)", str(error))
            line = int(place[1]) if place else len(text.rstrip().split("\n"))
            is_repeat = re.match("Cannot (declare|overwrite)", str(error))
            problem = "this is defined twice" if is_repeat else "this is not valid TOML"
            raise UsageError(code, f"{path}, line {line}: {problem}.", example) from None
        if str(self.content.pop("version", FORMAT_VERSION)) != str(FORMAT_VERSION):
            hint = f"This pathgauge reads version {FORMAT_VERSION}. A newer one may read the file."
            raise self.error(["version"], "the version is unknown", hint)

    def error(self, names: list[str], problem: str, hint: str | None = None) -> UsageError:
        """`names` leads to the setting: its table, if it has one, and its own name."""
        at = 0
        for name in names:
            pattern = re.compile(rf"""(?:^\s*\[*|[.,{{])\s*["']?{re.escape(name)}["']?\s*[]=.]""")
            following = range(at, len(self._lines))
            at = next((each for each in following if pattern.search(self._lines[each])), at)
        message = f"{self._path}, line {at + 1}: {problem}."
        return UsageError(self._code, message, hint or self._example)

    def check_names(self, table: list[str], found: object, known: Collection[str]) -> None:
        if not isinstance(found, dict):
            raise self.error(table, f"{table[-1][:40]} must be a table, with its name in brackets")
        for name in (name for name in found if name not in known):
            near = get_close_matches(name[:40], known, n=1)
            hint = f"Did you mean {near[0]}?" if near else f"The names here are {', '.join(known)}."
            # Not quoted: a key file that was given by mistake must not be shown.
            raise self.error([*table, name], "this name is unknown", hint)
