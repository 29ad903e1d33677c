"""What a kind's page view returns, and the template lays out. Every string is plain text."""

from collections.abc import Sequence
from datetime import datetime
from typing import Literal

from msgspec import Struct, field

from pathgauge.base.caveats import Caveat
from pathgauge.output.page.figures import Figure
from pathgauge.output.page.plot import Plot, Tone

Key = tuple[str, str]  # a direction or a stream's name, and a quantity


class Observed(Struct, frozen=True):
    """What a trend needs of one report. Rates are in Mbit/s, delays in ms and loss in percent."""

    title: str  # reports with the same title, on the same line, make one trend
    figures: Sequence[tuple[Key, Figure]]
    warnings: Sequence[Caveat]
    own_end: str | None = None  # this host's address, with or without a port
    line: str = ""  # the interface and the source address that were asked for
    at: datetime | None = None  # if it is not the report's start


class Tile(Struct, frozen=True):
    label: str
    figure: str  # a number and its unit, or words
    detail: str = ""
    tone: Tone | Literal["failed"] = "quiet"
    at_least: bool = False


class Remark(Struct, frozen=True):
    label: str
    text: str
    level: Literal["plain", "warning", "failed"] = "plain"


class Table(Struct, frozen=True):
    title: str
    heading: list[str]
    rows: list[list[str]]
    caption: str = ""


class Part(Struct, kw_only=True):
    """A trend, or one run: the answer first, and then the evidence."""

    heading: str = ""
    verdict: list[str] = field(default_factory=list)
    tiles: list[Tile] = field(default_factory=list)
    remarks: list[Remark] = field(default_factory=list)
    plots: list[Plot] = field(default_factory=list)
    tables: list[Table] = field(default_factory=list)
