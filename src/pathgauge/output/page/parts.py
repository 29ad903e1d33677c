"""What the template lays out. Every string here is plain text."""

from typing import Literal

from msgspec import Struct, field

from pathgauge.output.page.plot import Plot, Tone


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
