"""From the TOML file to jobs, naming every mistake. No error quotes a value of the wrong kind."""

import json
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from pathgauge.base.errors import Failure, OptionError, UsageError
from pathgauge.base.text import read_text
from pathgauge.base.toml_file import TomlError, in_known_case, parse_toml
from pathgauge.host.addresses import is_unicast, show, split_target
from pathgauge.net.client_key import client_key
from pathgauge.services.exporter.modules import MODULES, TARGET_OPTIONS, Option
from pathgauge.services.jobs import Job

MAX_FILE_BYTES = 256 * 1024  # room for thousands of targets; a larger file is the wrong file
_CODE = "bad_config"
_MAX_NAME_CHARACTERS = 100  # the name becomes a label, and appears in messages
_MIN_PROBE_INTERVAL_S = 1.0  # so that scrapes cannot repeat a failing run in a tight loop
_ROUTE = ("ip_version", "interface", "source_address")
_EXAMPLE = 'Write a table such as [targets.office], and under it host = "192.0.2.1".'
_KINDS = {
    str: "printable text in quotes",
    int: "a whole number",
    float: "a number",
    bool: "true or false",
    list: "a list in brackets, of at least one item",
}


class ConfigError(UsageError):
    def __init__(self, mistakes: list[Failure]) -> None:
        super().__init__(mistakes[0].code, mistakes[0].message, mistakes[0].hint)
        self.mistakes = mistakes


def read_config(path: Path, fallback_key: str | None) -> list[Job]:
    reader = _Reader(path, fallback_key)
    jobs = reader.jobs(_parse(path))
    if reader.mistakes:
        raise ConfigError(reader.mistakes)
    return jobs


def _parse(path: Path) -> dict[str, Any]:
    text = read_text(path, MAX_FILE_BYTES, _CODE)
    try:
        return parse_toml(text)
    except TomlError as error:
        column = f", column {error.column}" if error.column else ""
        message = f"{path}, line {error.line}{column}: {error.problem}."
        raise UsageError(_CODE, message, error.hint) from None


def _is_kind(value: Any, kind: type) -> bool:
    if isinstance(value, str):
        return kind is str and bool(value) and value.isprintable()
    if type(value) is not kind:
        is_whole = type(value) is int or (type(value) is float and value.is_integer())
        return kind in (int, float) and is_whole
    return kind is not list or bool(value)


def _is_allowed(value: Any, option: Option) -> bool:
    if option.within:
        return bool(option.within[0] <= value <= option.within[1])
    return not option.choices or value in option.choices


def _wanted(option: Option) -> str:
    if option.choices:
        return "one of " + ", ".join(repr(each).replace("'", '"') for each in option.choices)
    span = " from {} to {}".format(*option.within) if option.within else ""
    return _KINDS[option.kind] + span


def _advice(name: str, value: object, known: Iterable[str]) -> str:
    if name in ("key", "keys"):
        return "Keys are not kept in this file: name a key_file, or set PATHGAUGE_KEY."
    if modules := [module for module in MODULES if name in MODULES[module].options]:
        return f"It belongs under {' or '.join(f'[targets.NAME.{each}]' for each in modules)}."
    if name in TARGET_OPTIONS or name in MODULES:
        return "It belongs directly under [targets.NAME]."
    if near := get_close_matches(name.lower()[:40], list(known), n=1):
        return f"Did you mean {near[0]}?"
    dotted = ' Quote a name that has dots: [targets."a.example"].' if type(value) is dict else ""
    return f"The options here are: {', '.join(known)}.{dotted}"


class _Reader:
    def __init__(self, path: Path, fallback_key: str | None) -> None:
        self._path = path
        self._fallback_key = fallback_key
        self.mistakes: list[Failure] = []

    def jobs(self, document: dict[str, Any]) -> list[Job]:
        targets = self._table("", document, {}, ["targets"]).get("targets")
        if not isinstance(targets, dict) or not targets:
            self._mistake("", "it has no [targets.NAME] table.", _EXAMPLE)
            return []
        return [job for name, table in targets.items() for job in self._target(name, table)]

    def _mistake(self, place: str, problem: str, hint: str) -> None:
        where = f"{self._path}, [{place}]" if place else str(self._path)
        self.mistakes.append(Failure(_CODE, f"{where}: {problem}", hint))

    @contextmanager
    def _checking(self, place: str) -> Iterator[None]:
        try:
            yield
        except UsageError as error:
            self._mistake(place, error.message, error.hint.replace("--key-file", "key_file"))

    def _table(
        self, place: str, table: object, options: dict[str, Option], tables: Iterable[str] = ()
    ) -> dict[str, Any]:
        """The valid values, merged over the defaults.

        Nested tables are passed through unchanged.
        """
        values = {name: each.default for name, each in options.items() if each.default is not None}
        if not isinstance(table, dict):
            self._mistake(place, "this must be a table.", f"Put its options under [{place}].")
            return values
        for name, written in in_known_case(table, [*options, *tables]).items():
            value = written.strip() if isinstance(written, str) else written
            if name in tables:
                values[name] = value
            elif (option := options.get(name)) is None:
                # Anything unlike an option's name could be a key on the wrong side of "=".
                shown = f" {name}" if re.fullmatch(r"[\w -]{1,24}", name) else ""
                advice = _advice(name, value, [*options, *tables])
                self._mistake(place, f"unknown option{shown}.", advice)
            elif not _is_kind(value, option.kind):
                self._mistake(place, f"{name} has the wrong type.", f"Give {_wanted(option)}.")
            elif not _is_allowed(value, option):
                self._mistake(place, f"{name} is out of range.", f"Give {_wanted(option)}.")
            else:
                folder = self._path.absolute().parent
                values[name] = folder / value if option.is_path else option.kind(value)
        return values

    def _target(self, name: str, table: object) -> list[Job]:
        place = f"targets.{name[:_MAX_NAME_CHARACTERS]}"
        if not (0 < len(name) <= _MAX_NAME_CHARACTERS and name.isprintable()):
            hint = f"Give it 1 to {_MAX_NAME_CHARACTERS} printable characters."
            self._mistake(place, "this cannot be a target's name.", hint)
        if not isinstance(table, dict):
            self._mistake("targets", "only tables belong here.", _EXAMPLE)
            return []
        target = self._table(place, table, TARGET_OPTIONS, MODULES)
        if "host" not in map(str.lower, table):
            self._mistake(place, "host is missing.", 'Add host = "NAME" or host = "ADDRESS".')
        host, port = "", 0
        if "host" in target:
            with self._checking(place):
                host, port = _endpoint(target["host"])
        modules = self._modules(place, target)
        keys = self._keys(place, target) if any(MODULES[e].uses_key for e in modules) else {}
        route = {each: target[each] for each in _ROUTE if each in target}
        jobs = []
        for module, kind in MODULES.items():
            inner, given = f"{place}.{module}", target.get(module, {})
            count = len(self.mistakes)
            values = self._table(inner, given, kind.options)
            if module not in modules or len(self.mistakes) > count:
                continue
            own_port = values.pop("port", port)
            address = show((host, own_port)) if own_port else host
            interval_s = values.pop("min_interval_s", _MIN_PROBE_INTERVAL_S)
            values |= {kind.host_argument: address} | (keys if kind.uses_key else {})
            if further := values.pop("further_hosts", None):
                with self._checking(inner):
                    values["host"] = [address, *(_further_host(e, own_port) for e in further)]
            jobs.append(Job(name, module, interval_s, values | route))
            with self._checking(inner):
                jobs[-1].kind.check(**jobs[-1].arguments)
        return jobs

    def _modules(self, place: str, target: dict[str, Any]) -> list[str]:
        usual = [each for each in MODULES if MODULES[each].is_usual or each in target]
        listed = target.get("modules", usual)
        if any(each not in list(MODULES) for each in listed):
            hint = f"List any of: {', '.join(map(json.dumps, MODULES))}."
            self._mistake(place, "modules lists an unknown one.", hint)
        return [each for each in MODULES if each in listed]

    def _keys(self, place: str, target: dict[str, Any]) -> dict[str, Any]:
        key_id, key_file, key = target.get("key_id"), None, None
        if target.get("no_auth"):
            if target.keys() & {"key_file", "key_id"}:
                self._mistake(place, "no_auth cannot go with a key.", "Give only one of them.")
            return {}
        if "key_file" in target:
            # Not resolved: the folder behind a link may be replaced, as Kubernetes does.
            key_file = self._path.absolute().parent / target["key_file"]
        else:
            key = self._fallback_key
        with self._checking(place):
            if client_key(key, key_file, key_id) is None and key_id is not None:
                raise OptionError("key_id", "needs a key", "Name a key_file or set PATHGAUGE_KEY.")
        return {"key": key, "key_file": key_file, "key_id": key_id}


def _endpoint(text: str) -> tuple[str, int]:
    """The port is 0 where none is written."""
    host, port = split_target(text, 1)
    with suppress(ValueError):  # a name is looked up for each run, not now
        if not is_unicast(host):
            raise OptionError("host", "is not one host's address", "Give a unicast address.")
    return host, port if split_target(text, 2)[1] == port else 0


def _further_host(text: object, usual_port: int) -> str:
    if not isinstance(text, str):
        raise OptionError("further_hosts", "has the wrong type", "Give each host in quotes.")
    host, port = _endpoint(text)
    return show((host, port or usual_port)) if port or usual_port else host
