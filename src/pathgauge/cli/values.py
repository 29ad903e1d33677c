"""Values as people type them. Bare numbers are Mbit/s and seconds."""

import re
from typing import Any

import click

from pathgauge.base.errors import OptionError
from pathgauge.base.quantities import MBPS_BY_UNIT, parse_quantity

_MAX_CHARACTERS = 40


class _Quantity(click.ParamType):  # type: ignore[type-arg]
    def __init__(self, name: str, factors: dict[str, str], examples: str) -> None:
        self.name = name
        self._factors = factors
        self._examples = examples

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> float:
        if not isinstance(value, str):
            return float(value)
        text = value.strip()[: _MAX_CHARACTERS + 1]
        quantity = parse_quantity(text, self._factors)
        if quantity is None or len(text) > _MAX_CHARACTERS:
            self.fail(f"{text!r} is not like {self._examples}.", param, ctx)
        return quantity

    def show(self, value: float) -> str:
        unit = next(
            (u for u in ("h", "s", "ms", "%") if value >= float(self._factors.get(u, "inf"))), ""
        )
        return f"{value / float(self._factors[unit]):g}{unit}"


class _PortRange(click.ParamType):  # type: ignore[type-arg]
    name = "A-B"

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> tuple[int, int]:
        match = re.fullmatch(r"\s*([0-9]{1,5})(?:\s*-\s*([0-9]{1,5}))?\s*", value)
        if not match:
            self.fail(f"{value[:_MAX_CHARACTERS]!r} is not like 25000-25099.", param, ctx)
        first, last = int(match[1]), int(match[2] or match[1])
        if first > last:
            self.fail(f"{value!r} ends before it begins. Give the lower port first.", param, ctx)
        return first, last

    def show(self, value: tuple[int, int]) -> str:
        return "{}-{}".format(*value)


_TIMES = "10, 2.5s, 500ms or 2m (a bare number is seconds)"
RATE = _Quantity("rate", MBPS_BY_UNIT, "100, 500k or 2.5G (a bare number is Mbit/s)")
WHOLE_RATE = _Quantity("rate", MBPS_BY_UNIT, "100 or 2.5G (a bare number is Mbit/s)")
SECONDS = _Quantity(
    "time",
    {"ms": "0.001", "s": "1", "min": "60", "m": "60", "h": "3600", "d": "86400", "": "1"},
    _TIMES,
)
MILLISECONDS = _Quantity("time", {"ms": "1", "s": "1000", "": "1000"}, _TIMES)
VOLUME = _Quantity(
    "size",
    {
        "mb": "1e6",
        "gb": "1e9",
        "tb": "1e12",
        "mib": "1048576",
        "gib": "1073741824",
        "m": "1e6",
        "g": "1e9",
    },
    "500MB or 20GB",
)
PORT_RANGE = _PortRange()
PERCENT = _Quantity("percent", {"%": "0.01", "": "0.01"}, "1% or 0.05 (a bare number is percent)")


def split_listen(listen: str) -> tuple[str, int]:
    match = re.fullmatch(r"(\[[^\s\[\]]+\]|[^\s:/\[\]]+):([0-9]{1,5})", listen.strip())
    if not match or int(match[2]) > 65_535:
        hint = "Write ADDR:PORT, such as 127.0.0.1:9946, or [::]:9946 for every address."
        raise OptionError("listen", f"cannot be {listen[:80]!r}", hint)
    return match[1], int(match[2])
