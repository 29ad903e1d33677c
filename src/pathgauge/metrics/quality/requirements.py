"""What an application needs of a network (draft-ietf-ippm-qoo-11 §3.2), built in or from a file."""

from math import inf
from os import PathLike
from typing import Any, NamedTuple

from pathgauge.base.toml_file import TomlFile
from pathgauge.metrics.quality.results import RoundTrips

_MAX_APPLICATIONS = 32
_MAX_NAME_CHARACTERS = 40
_LATENCIES = {f"{name}_ms": name for name in RoundTrips.__struct_fields__}
_RATES = ("min_mbps", "min_down_mbps", "min_up_mbps")
_EXAMPLE = "Write a table such as [game], and under it p99_ms = [80, 250] or min_mbps = 1.5."


class Levels(NamedTuple):
    perfect: float  # the draft's ROP: a better network changes nothing
    unusable: float  # its CPUP


class Requirement(NamedTuple):
    round_trip_ms: dict[str, Levels]  # by percentile
    loss_percent: Levels | None
    min_down_mbps: float
    min_up_mbps: float


# These are pathgauge's own, since no standard gives any. docs/quality.md has the reasons.
BUILT_IN = {
    "call": Requirement(
        {"p95": Levels(150, 500), "p99": Levels(200, 600)}, Levels(1, 10), 0.1, 0.1
    ),
    "video_meeting": Requirement(
        {"p95": Levels(100, 400), "p99": Levels(150, 500)}, Levels(1, 5), 4, 3
    ),
    "game": Requirement(
        {"p50": Levels(30, 150), "p95": Levels(60, 200), "p99": Levels(100, 250)},
        Levels(0.5, 5),
        1,
        0.5,
    ),
    "web": Requirement({"p50": Levels(50, 500), "p95": Levels(100, 1000)}, Levels(1, 10), 2, 0.25),
}


def _is_amount(value: object, most: float = inf) -> bool:
    return type(value) in (int, float) and 0 <= value < most  # type: ignore[operator]


def _levels(file: TomlFile, names: list[str], value: Any) -> Levels:
    most = 100.0001 if names[-1] == "loss_percent" else inf
    if not (
        isinstance(value, list) and len(value) == 2 and all(_is_amount(e, most) for e in value)
    ):
        hint = "Write [PERFECT, UNUSABLE], with a point in decimals and no unit, such as [0.5, 5]."
        raise file.error(names, f"{names[-1]} needs two numbers that it can take", hint)
    if value[0] >= value[1]:  # the score divides by their difference
        hint = "The first number is still perfect, and the second is unusable."
        raise file.error(names, "the first number must be less than the second", hint)
    return Levels(*value)


def _requirement(file: TomlFile, name: str, table: Any) -> Requirement:
    file.check_names([name], table, [*_LATENCIES, "loss_percent", *_RATES])
    if not table or not 0 < len(name) <= _MAX_NAME_CHARACTERS or not name.isprintable():
        problem = f"a table needs a setting, and a name of 1 to {_MAX_NAME_CHARACTERS} characters"
        raise file.error([name], problem)
    for rate in (each for each in _RATES if not _is_amount(table.get(each, 0))):
        raise file.error([name, rate], f"{rate} must be a number of Mbit/s, without its unit")
    levels = {e: _levels(file, [name, e], value) for e, value in table.items() if e not in _RATES}
    loss, both_mbps = levels.pop("loss_percent", None), table.get("min_mbps", 0)
    return Requirement(
        {_LATENCIES[each]: value for each, value in levels.items()},
        loss,
        table.get("min_down_mbps", both_mbps),
        table.get("min_up_mbps", both_mbps),
    )


def read_requirements(path: str | PathLike[str]) -> dict[str, Requirement]:
    file = TomlFile(path, "bad_requirements", _EXAMPLE)
    if not 0 < len(file.content) <= _MAX_APPLICATIONS:
        raise file.error([], f"the file must describe 1 to {_MAX_APPLICATIONS} applications")
    return {name: _requirement(file, name, table) for name, table in file.content.items()}
