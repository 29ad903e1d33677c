"""Result types that refuse values that cannot be true."""

import re
from datetime import datetime
from functools import reduce
from operator import or_
from types import GenericAlias, UnionType
from typing import Annotated, Any, Union, get_args, get_origin

import msgspec
from msgspec import NODEFAULT, Meta, Struct, field
from msgspec.structs import FieldInfo, fields

_NEVER_NEGATIVE = re.compile(r"mbps$|bytes$|^(from_s|duration_s|sent|received|samples)$")
_MAX_SECONDS = 10**10  # about 300 years: one-way delay includes any offset between two clocks
_MAX_NUMBER = 10**18  # fits a 64-bit integer, and sums stay far from a float's limit
_YEARS = range(1900, 9001)  # leaves room for plot margins inside the years that datetime allows


def bounded(kind: Any, name: str = "") -> Any:
    """A subtype whose decoding fails on a value that cannot be true.

    The bounds are wide enough for any real run, and narrow enough that no later arithmetic
    overflows. msgspec checks them several times as fast as a walk in Python.
    """
    if kind in (int, float):
        most = 1 if name == "loss_ratio" else _MAX_SECONDS if name.endswith("_s") else _MAX_NUMBER
        return Annotated[kind, Meta(ge=0 if _NEVER_NEGATIVE.search(name) else -most, le=most)]
    if get_origin(kind) is list:
        return GenericAlias(list, bounded(get_args(kind)[0], name))
    if get_origin(kind) in (Union, UnionType):
        return reduce(or_, (bounded(each, name) for each in get_args(kind)))
    if not (isinstance(kind, type) and issubclass(kind, Struct)):
        return kind
    own = fields(kind)
    times = [each.name for each in own if datetime in (each.type, *get_args(each.type))]
    changed = [
        (each.name, narrow, _default(each))
        for each in own
        if (narrow := bounded(each.type, each.name)) != each.type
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
            raise ValueError(f"its {name} has no time zone (add Z for UTC)")
        if time.year not in _YEARS:
            raise ValueError(f"its {name} cannot be in the year {time.year}")
