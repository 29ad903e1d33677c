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
_LEAST_AVAILABILITY = 50  # percent. No contract promises less, so 0.995 is a share, or a mistake.
_MAX_LATENCY_MS = 2000  # a later reply counts as lost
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
    availability: float | None = None  # in percent
    latency_ms: float | None = None  # the limit of the rule `fcc`, if it is not the usual one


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
    for name in ("availability", "latency_ms"):
        if isinstance(table, dict) and name in table:
            hint = "Move this line to the top of the file, above [down] and [up]."
            raise file.error([way, name], f"{name} is for the whole line", hint)
    file.check_names([way], table, _SPEEDS)
    if not (given := {e: _mbps(file, [way, e], table[e]) for e in _SPEEDS if e in table}):
        raise file.error([way], f"[{way}] has no speed")
    for higher, lower in pairwise(given):
        if given[lower] > given[higher]:
            hint = "Check the two numbers and their units."
            raise file.error([way, lower], f"the {lower} speed is above the {higher} speed", hint)
    return Speeds(**given)


def _number(value: Any, unit: str) -> float | None:
    """With a decimal point or comma, and with or without its unit."""
    found = re.fullmatch(
        rf"([0-9]{{1,9}}(?:[.,][0-9]+)?)\s*(?:{unit})?", str(value).strip().lower()
    )
    return float(found[1].replace(",", ".")) if found else None


def _availability(file: TomlFile) -> float | None:
    if (value := file.content.get("availability")) is None:
        return None
    percent = _number(value, "%|percent")
    if percent is None or not _LEAST_AVAILABILITY <= percent <= 100:
        problem = f"availability must be a percentage from {_LEAST_AVAILABILITY} to 100"
        raise file.error(["availability"], problem, 'Write 99.5 or "99.5 %".')
    return percent


def _latency_ms(file: TomlFile, rule: RuleName) -> float | None:
    if (value := file.content.get("latency_ms")) is None:
        return None
    if rule != "fcc":
        hint = 'Add rule = "fcc", or remove this line.'
        raise file.error(["latency_ms"], "only the rule fcc judges latency", hint)
    limit_ms = _number(value, "ms")
    if limit_ms is None or not 2 < limit_ms <= _MAX_LATENCY_MS:
        problem = f"latency_ms must be above 2, and at most {_MAX_LATENCY_MS}"
        raise file.error(["latency_ms"], problem, "Write it in milliseconds, such as 750.")
    return limit_ms


def read_contract(path: str | PathLike[str]) -> Contract:
    file = TomlFile(path, "bad_contract", _EXAMPLE, quote_values=True)
    content = file.content
    file.check_names([], content, ["rule", "time_zone", "availability", "latency_ms", *DIRECTIONS])
    typed = str(content.get("rule", "plain")).strip().lower()
    if (rule := next((each for each in _RULES if each == typed), None)) is None:
        raise file.error(["rule"], "this rule is unknown", f"Give one of: {', '.join(_RULES)}.")
    zone = content.get("time_zone")
    if zone is not None and not (isinstance(zone, str) and zone_named(zone := zone.strip())):
        hint = 'Give its name in this letter case, such as "Europe/Berlin".'
        raise file.error(["time_zone"], "this time zone is unknown", hint)
    speeds = {way: _speeds(file, way, content[way]) for way in DIRECTIONS if way in content}
    availability = _availability(file)
    if not speeds and not (availability and rule == "plain"):
        raise file.error([], "the contract has neither [down] nor [up]")
    return Contract(rule, speeds, zone, availability, _latency_ms(file, rule))
