"""Everything that a program can depend on, as sorted lines of text.

`python tests/rigs/surface.py` prints them for the pathgauge that is installed. A release's lines go
in tests/data/released, and every later version must still give each of them.
"""

import inspect
import json
import re
from dataclasses import MISSING, fields, is_dataclass
from importlib import import_module
from pathlib import Path

import click

import pathgauge
from pathgauge.cli.main import pathgauge as group

# Where the usual value was meant to change, and the old one can still be asked for.
_FREE_DEFAULTS = {"algorithm", "sequence_errors", "version"}


def _flags():
    context = click.Context(group)
    for name in group.list_commands(context):
        yield f"command {name}"
        for parameter in group.get_command(context, name).params:
            kind = "switch" if getattr(parameter, "is_flag", False) else parameter.type.name
            for flag in parameter.opts + parameter.secondary_opts:
                yield f"flag {name} {flag} {kind}"
                for choice in getattr(parameter.type, "choices", ()):
                    yield f"flag {name} {flag} = {choice}"


def _arguments(name, value):
    made_by_factory = (
        {e.name for e in fields(value) if e.default is MISSING} if is_dataclass(value) else ()
    )
    for at, each in enumerate(inspect.signature(value).parameters.values()):
        is_positional = each.kind is each.POSITIONAL_OR_KEYWORD
        yield f"argument {name} {each.name}" + f" at {at}" * is_positional
        is_plain = isinstance(each.default, str | int | float | tuple | None)
        if is_plain and each.name not in {*_FREE_DEFAULTS, *made_by_factory}:
            yield f"default {name} {each.name} = {each.default!r}"


def _python_names():
    for name in pathgauge.__all__:
        yield f"name {name}"
        value = getattr(pathgauge, name)
        if callable(value):
            yield from _arguments(name, value)
        if isinstance(value, type):
            inherited = dir(Exception)
            yield from (
                f"attribute {name} {e}" for e in dir(value) if e[0] != "_" and e not in inherited
            )
            yield from (
                f"base {name} {e.__name__}"
                for e in value.__mro__
                if e.__name__ in pathgauge.__all__
            )


def _json_values(shape):
    for each in shape.get("anyOf", [shape]):
        yield from (f"= {value}" for value in each.get("enum", []))
        if kind := each.get("type") or each.get("$ref", "").rpartition("/")[2]:
            yield kind


def _json_keys():
    schema = json.loads(Path(pathgauge.__file__).with_name("schema.json").read_text())
    for name, definition in schema["$defs"].items():
        for key, shape in definition.get("properties", {}).items():
            yield from (f"json {name}.{key} {value}" for value in _json_values(shape))


def _metrics():
    for path in Path(pathgauge.__file__).parent.rglob("*.py"):
        for name in re.findall(r'(?m)^    "((?:pathgauge|probe)_\w+)": ', path.read_text("utf-8")):
            yield f"metric {name}"


def internal(name):
    """A private function or class, wherever it lives, so that a move changes no test of a release."""
    root = Path(pathgauge.__file__).parent
    for path in root.rglob("*.py"):
        if re.search(rf"(?m)^(def|class) {name}\b", path.read_text("utf-8")):
            return getattr(
                import_module(".".join(path.relative_to(root.parent).with_suffix("").parts)), name
            )
    raise LookupError(name)


def lines():
    return sorted({*_flags(), *_python_names(), *_json_keys(), *_metrics()})


def leaves(value, place=()):
    if not isinstance(value, dict | list):
        return {place: value}
    parts = value.items() if isinstance(value, dict) else enumerate(value)
    return {at: leaf for name, part in parts for at, leaf in leaves(part, (*place, name)).items()}


if __name__ == "__main__":
    print("\n".join(lines()))
