"""A contract file, as people type it."""

import re
from itertools import pairwise
from os import PathLike
from typing import Any, Literal

from msgspec import Struct

from pathgauge.base.quantities import MBPS_BY_UNIT, parse_quantity
from pathgauge.base.toml_file import TomlFile
from pathgauge.base.zones import zone_named
from pathgauge.metrics.capacity.settings import DIRECTIONS, Direction

RuleName = Literal["plain", "bnetza", "fcc"]

_RULES: tuple[RuleName, ...] = ("plain", "bnetza", "fcc")
_SPEEDS = ("maximum", "normal", "minimum")
_MAX_MBPS = 1_000_000
_EXAMPLE = "Write [down] or [up], and under it a speed on each line, such as normal = 80."


class Speeds(Struct, frozen=True):
    """In Mbit/s."""

    maximum: float | None = None
    normal: float | None = None
    minimum: float | None = None


class Contract(Struct, frozen=True):
    rule: RuleName
    speeds: dict[Direction, Speeds]
    time_zone: str | None = None


def _mbps(file: TomlFile, names: list[str], value: Any) -> float:
    text = str(value).strip()
    mbps = parse_quantity(text.lower().replace(",", "."), MBPS_BY_UNIT)
    if re.search(r"[kKMG]B(ps|/s)", text):
        raise file.error(names, "a capital B means bytes", "Write the speed in Mbit/s.")
    if mbps is None:
        raise file.error(names, f"{names[-1]} is not a speed", 'Write 80, 0.5 or "1 Gbit/s".')
    if number := re.match(r"[1-9][0-9]{0,2}[.,][0-9]{3}(?![0-9])", text):
        problem = f"{number[0]} can be read as thousands, or as a decimal"
        raise file.error(names, problem, "Write it without a separator, or with fewer decimals.")
    if not 0 < mbps <= _MAX_MBPS:
        hint = "A number without a unit is in Mbit/s. Leave out a speed that the contract lacks."
        raise file.error(names, f"{names[-1]} must be above 0, and at most 1000 Gbit/s", hint)
    return round(mbps, 6)


def _speeds(file: TomlFile, way: str, table: Any) -> Speeds:
    file.check_names([way], table, _SPEEDS)
    if not (given := {e: _mbps(file, [way, e], table[e]) for e in _SPEEDS if e in table}):
        raise file.error([way], f"[{way}] has no speed")
    for higher, lower in pairwise(given):
        if given[lower] > given[higher]:
            hint = "Check the two numbers and their units."
            raise file.error([way, lower], f"the {lower} speed is above the {higher} speed", hint)
    return Speeds(**given)


def read_contract(path: str | PathLike[str]) -> Contract:
    file = TomlFile(path, "bad_contract", _EXAMPLE, quote_values=True)
    content = file.content
    file.check_names([], content, ["rule", "time_zone", *DIRECTIONS])
    typed = str(content.get("rule", "plain")).strip().lower()
    if (rule := next((each for each in _RULES if each == typed), None)) is None:
        raise file.error(["rule"], "this rule is unknown", f"Give one of: {', '.join(_RULES)}.")
    zone = content.get("time_zone")
    if zone is not None and not (isinstance(zone, str) and zone_named(zone := zone.strip())):
        hint = 'Give its name in this letter case, such as "Europe/Berlin".'
        raise file.error(["time_zone"], "this time zone is unknown", hint)
    if not (speeds := {e: _speeds(file, e, content[e]) for e in DIRECTIONS if e in content}):
        raise file.error([], "the contract has neither [down] nor [up]")
    return Contract(rule, speeds, zone)
