"""From points to a plot's shapes, in percent of its frame, so that only the frame is stretched."""

from array import array
from collections.abc import Iterator, Sequence
from itertools import chain, pairwise
from math import ceil, isnan
from statistics import median_low
from typing import Any, Literal

from msgspec import Struct
from msgspec.structs import replace

from pathgauge.output.page import axes
from pathgauge.output.page.axes import Axis

Point = tuple[float, float]
Tone = Literal["first", "second", "quiet"]

MOST_POINTS = 120  # in a line: this bounds the page's size, whatever the input's
_MAX_DOTS = 40  # more dots would hide a line on a narrow screen
_MAX_MARKS = 60  # lower-bound marks across a plot; more would overlap
_GAP_FACTOR = 4  # a gap this many times the usual one breaks the line; one missed run does not


class Points(Struct, frozen=True):
    """Many points in little memory. A value of NaN stands for None."""

    places: Sequence[float]
    values: Sequence[float]

    def __len__(self) -> int:
        return len(self.places)

    def __iter__(self) -> Iterator[tuple[float, float | None]]:
        return zip(self.places, (None if isnan(e) else e for e in self.values), strict=True)


class Series(Struct, frozen=True):
    name: str
    tone: Tone
    points: Sequence[tuple[float, float | None]] | Points  # None breaks the line
    bounds: Sequence[Point] = ()  # "at least": marked, and never part of the line


class Span(Struct, frozen=True):
    """A shaded stretch of the horizontal axis. A Plot has it in percent."""

    start: float
    end: float
    label: str = ""
    tone: Literal["quiet", "failed"] = "quiet"


class Trace(Struct, frozen=True, kw_only=True):
    name: str
    tone: Tone
    line: str  # SVG path data
    band: str
    dots: list[Point]
    bounds: list[Point]


class Plot(Struct, frozen=True, kw_only=True):
    title: str
    x: Axis
    y: Axis
    traces: list[Trace]
    failures: list[float]
    caption: str
    wide: bool
    spans: Sequence[Span] = ()
    levels: Sequence[tuple[str, float]] = ()  # named horizontal lines


class _Column(Struct, frozen=True):
    x: float
    low: float
    middle: float
    high: float


def draw(
    title: str,
    unit: str,
    x: Axis,
    series: Sequence[Series],
    *,
    failures: Sequence[float] = (),
    spans: Sequence[Span] = (),
    levels: Sequence[tuple[str, float]] = (),
    caption: str = "",
    wide: bool = False,
) -> list[Plot]:
    """One plot in a list, or an empty list if there is nothing to draw."""
    extremes = list(map(_extremes, series))
    series = [each for each, pair in zip(series, extremes, strict=True) if pair]
    if not series:
        return []
    values = list(chain(*extremes))
    values += [value for _, value in levels]
    y = axes.linear(min(values), max(values), unit)
    traces = [_trace(each, x, y) for each in series]
    if any(trace.band for trace in traces):
        caption += " Line: the median. Shade: lowest to highest."
    marks = sorted({round(x.percent(at) * 2) / 2 for at in failures})
    shapes: dict[str, Any] = {
        "traces": traces,
        "failures": marks,
        "spans": _in_percent(spans, x),
        "levels": levels,
    }
    return [Plot(title=title, x=x, y=y, caption=caption, wide=wide, **shapes)]


def _in_percent(spans: Sequence[Span], x: Axis) -> list[Span]:
    """Spans that would be drawn alike are drawn once, which bounds their number."""
    placed = (
        replace(e, start=round(x.percent(e.start), 1), end=round(x.percent(e.end), 1))
        for e in spans
    )
    return list(dict.fromkeys(placed))


def timeline(title: str, x: Axis, spans: Sequence[Span], caption: str) -> Plot:
    y, placed = Axis(0, 1, [], ""), _in_percent(spans, x)
    return Plot(
        title=title, x=x, y=y, traces=[], failures=[], caption=caption, wide=True, spans=placed
    )


def distribution(
    title: str, noun: str, samples: Sequence[tuple[str, Tone, Sequence[float]]], caption: str
) -> list[Plot]:
    """The share of delays, in ms, that are at or under each value."""
    return cumulative(
        title, noun, [Series(n, tone, _steps(ms)) for n, tone, ms in samples], caption
    )


def cumulative(title: str, noun: str, series: Sequence[Series], caption: str) -> list[Plot]:
    """The points are pairs of a delay in ms and a percentage."""
    series = [each for each in series if each.points]
    if not series:
        return []
    delays_ms = [delay_ms for each in series for delay_ms, _ in each.points]
    x = axes.linear(min(delays_ms), max(delays_ms), "Round trip (ms)")
    y = axes.linear(0, 100, f"% of {noun} at or under")
    traces = []
    for each in series:
        line = _path([_place(x, y, at, share or 0) for at, share in each.points])
        traces.append(Trace(name=each.name, tone=each.tone, line=line, band="", dots=[], bounds=[]))
    return [Plot(title=title, x=x, y=y, traces=traces, failures=[], caption=caption, wide=False)]


def _steps(values: Sequence[float]) -> list[Point]:
    ascending, steps = sorted(values), min(len(values), MOST_POINTS)
    points = [(ascending[0], 0.0)] if values else []
    for step in range(1, steps + 1):
        value = ascending[-(-step * len(values) // steps) - 1]
        points += [(value, 100 * (step - 1) / steps), (value, 100 * step / steps)]
    return points


def _extremes(series: Series) -> list[float]:
    values = [value for _, value in chain(series.points, series.bounds) if value is not None]
    return [min(values), max(values)] if values else []


def _place(x: Axis, y: Axis, at: float, value: float) -> Point:
    return round(x.percent(at), 1), round(100 - y.percent(value), 1)


def _path(points: Sequence[Point]) -> str:
    return "M" + " ".join(f"{across:g},{down:g}" for across, down in points)


def _trace(series: Series, x: Axis, y: Axis) -> Trace:
    pieces = list(_pieces(_columns(series, x)))
    is_sparse = sum(map(len, pieces)) <= _MAX_DOTS
    line, band, dots = "", "", []
    for piece in pieces:
        middles = [_place(x, y, each.x, each.middle) for each in piece]
        line += _path(middles)
        dots += middles if is_sparse or len(piece) == 1 else []
        if any(each.low != each.high for each in piece):
            edge = [(each.x, each.high) for each in piece]
            edge += [(each.x, each.low) for each in reversed(piece)]
            band += _path([_place(x, y, *corner) for corner in edge]) + "Z"
    # Where marks would overlap, draw only the lowest: that lower bound holds for all of them.
    lowest = {
        int(x.percent(at) * _MAX_MARKS / 100): _place(x, y, at, value)
        for at, value in sorted(series.bounds, key=lambda bound: -bound[1])
    }
    bounds = sorted(lowest.values())
    return Trace(name=series.name, tone=series.tone, line=line, band=band, dots=dots, bounds=bounds)


def _columns(series: Series, x: Axis) -> list[_Column | None]:
    """Past MOST_POINTS, neighbours merge. Their extremes stay, so that no dip is smoothed away."""
    if len(series.points) <= MOST_POINTS:
        points = sorted(series.points, key=lambda point: point[0])
        return [None if e is None else _Column(at, e, e, e) for at, e in points]
    width = (x.most - x.least) / MOST_POINTS
    # Merge whole days: parts of days would alias with a daily pattern.
    if x.cycle and width > x.cycle / 8:
        width = x.cycle * ceil(width / x.cycle)
    groups: dict[float, tuple[array[float], array[float]]] = {}
    for at, value in series.points:
        if (index := at // width) not in groups:
            groups[index] = array("d"), array("d")
        places, values = groups[index]
        places.append(at)
        if value is not None:
            values.append(value)
    columns: list[_Column | None] = []
    for _, (places, values) in sorted(groups.items()):
        at = (min(places) + max(places)) / 2
        columns.append(
            _Column(at, min(values), median_low(values), max(values)) if values else None
        )
    return columns


def _pieces(columns: Sequence[_Column | None]) -> Iterator[list[_Column]]:
    """A line never bridges a stretch in which nothing was measured."""
    places = [column.x for column in columns if column]
    usual_gap = median_low([later - earlier for earlier, later in pairwise(places)] or [0])
    piece: list[_Column] = []
    for column in [*columns, None]:
        if piece and (column is None or column.x - piece[-1].x > _GAP_FACTOR * usual_gap):
            yield piece
            piece = []
        if column:
            piece.append(column)
