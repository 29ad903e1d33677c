"""TOML that a person has typed. Every error names its line, and none quotes it."""

import re
import tomllib
from collections import Counter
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
# Strings and comments are matched only to be passed over. None has to end, so the time is linear.
_TOKEN = re.compile(
    r"""
    \"\"\"(?:[^\\]|\\.?)*?(?:"{3,5}|\Z) | \'\'\'.*?(?:'{3,5}|\Z)
    | "(?:[^"\\\n]|\\.)*"? | '[^'\n]*'? | \#[^\n]*
    | (?P<curly>
        [\u201c\u201d\u201e] [^"\u201c\u201d\u201e\n]* ["\u201c\u201d]
        | [\u2018\u2019] [^'\u2018\u2019\n]* ['\u2018\u2019]
    )
    | (?P<space>[\u00a0\u202f])
    """,
    re.VERBOSE | re.DOTALL,
)


class TomlError(Exception):
    """Has none of the parser's words, which may quote a key."""

    def __init__(self, text: str, complaint: str) -> None:
        place = re.search(r"at line (\d+), column (\d+)\)$", complaint)
        self.line = int(place[1]) if place else len(text.rstrip().split("\n"))
        self.column = int(place[2]) if place else None
        self.problem = "this is not valid TOML"
        self.hint = 'Write name = value, with text in straight quotes ("), and numbers bare.'
        if re.match("Cannot (declare|overwrite)", complaint):
            self.problem, self.hint = "this is defined twice", "Keep only one."
        elif complaint.startswith(("Unescaped", "Invalid hex")):
            self.hint = "Put text that has a backslash in single quotes."


def _plain_token(match: re.Match[str]) -> str:
    if text := match["curly"]:
        return text[0].translate(_PLAIN) + text[1:-1] + text[-1].translate(_PLAIN)
    return " " if match["space"] else match[0]


def parse_toml(text: str) -> dict[str, Any]:
    """Also takes curly quotes around text, and no-break spaces between its parts.

    What stands within quotes is never changed: it may be a key.
    """
    try:
        return tomllib.loads(_TOKEN.sub(_plain_token, text))
    except (ValueError, RecursionError) as error:
        raise TomlError(text, str(error)) from None


def in_known_case(table: dict[str, Any], known: Collection[str]) -> dict[str, Any]:
    """The table with the known names in lower case. One that stands twice is left as it is."""
    counts = Counter(name.lower() for name in table)
    single = {name for name in known if counts[name] == 1}
    return {name.lower() if name.lower() in single else name: table[name] for name in table}


def _normalised(line: str, quote_values: bool) -> str:
    if not (match := _SETTING.fullmatch(line)):
        return line.lower() if line.lstrip().startswith("[") else line
    name, value, comment = match[1].lower(), match[2].strip(), match[3]
    if quote_values and value and value[0] not in "\"'[{":
        return f"{name}= '{value}' {comment}"
    return f"{name}= {match[2]}{comment}"


class TomlFile:
    """A file without secrets, whose names are read in lower case and whose quotes are made plain.

    With `quote_values`, each bare value is read as text.
    """

    def __init__(
        self, path: str | PathLike[str], code: str, example: str, quote_values: bool = False
    ) -> None:
        self._path, self._code, self._example = path, code, example
        text = read_text(path, MAX_FILE_BYTES, code).translate(_PLAIN)
        self._lines = [_normalised(line, quote_values) for line in text.split("\n")]
        try:
            self.content = parse_toml("\n".join(self._lines))
        except TomlError as error:
            message = f"{path}, line {error.line}: {error.problem}."
            raise UsageError(code, message, example) from None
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
