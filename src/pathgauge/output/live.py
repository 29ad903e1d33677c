"""The few lines that a terminal shows while a measurement runs.

The library rich is not used. Importing it would either add half to the time before the first
datagram, or block the interpreter for several feedback intervals in the middle of a test.
"""

from collections import deque
from itertools import groupby
from typing import Any, NamedTuple

import click

_MAX_POINTS = 78  # fits a terminal of 80 columns
_GRAPH_ROWS = 3
_BLOCKS, _ASCII_BLOCKS = " ▁▂▃▄▅▆▇█", "  ..::++#"
_MAX_BAR_COLUMNS = 6  # keeps the bars of a short run narrow


class Frame(NamedTuple):
    """What a kind's text view makes of one progress event."""

    title: str
    figure: str
    point: float  # the figure, for the graph
    number: int  # of the step
    planned: float | None  # steps
    counter: str
    facts: str
    phase: str | None = None  # with a phase, the names and the rates are drawn under the graph
    rates_mbps: tuple[float, float] = (0, 0)  # down and up


def fit(lines: list[str], columns: int, rows: int) -> list[str]:
    """Cut a table to the window. A line that has scrolled out of it cannot be redrawn."""
    room = max(rows - 1, 1)  # the cursor takes a row
    if len(lines) > room:
        lines = [*lines[: room - 1], f"({len(lines) - room + 1} more lines)"]
    return [each if len(each) <= columns else each[: columns - 1] + ">" for each in lines]


class LiveView:
    def __init__(self, coloured: bool, unicode: bool) -> None:
        self._coloured = coloured
        self._blocks = _BLOCKS if unicode else _ASCII_BLOCKS
        self._bar = "━─" if unicode else "=-"
        self._frames: deque[Frame] = deque(maxlen=_MAX_POINTS)

    def lines(self, frame: Frame, width: int) -> list[str]:
        if self._frames and frame.number <= self._frames[-1].number:  # another test has begun
            self._frames.clear()
        self._frames.append(frame)
        columns = max(1, min(int((width - 1) // (frame.planned or width)), _MAX_BAR_COLUMNS))
        shown = list(self._frames)[-max(1, (width - 1) // columns) :]
        shown = [each for each in shown for _ in range(columns)]
        lines = self._graph([each.point for each in shown], _GRAPH_ROWS, "cyan")
        if frame.phase is not None:
            runs = ((name or "", len(list(run))) for name, run in groupby(e.phase for e in shown))
            lines.append("".join(name[:length].ljust(length) for name, length in runs))
            for at, colour in enumerate(("blue", "green")):
                lines += self._graph([each.rates_mbps[at] for each in shown], 1, colour)
        bar = self._progress_bar(width - len(frame.counter) - 2, frame.number, frame.planned)
        title = f"{frame.title}  {self._style(frame.figure, bold=True)}"
        return [title, *lines, f"{bar} {frame.counter}", frame.facts]

    def _style(self, text: str, **style: Any) -> str:
        return click.style(text, **style) if self._coloured else text

    def _progress_bar(self, width: int, number: int, planned: float | None) -> str:
        filled = round(width * min(1, number / planned)) if planned else width
        return self._style(self._bar[0] * filled, fg="cyan") + self._bar[1] * (width - filled)

    def _graph(self, points: list[float], row_count: int, colour: str) -> list[str]:
        """Bars from zero, scaled to the highest in view."""
        steps = len(self._blocks) - 1
        heights = [round(point / (max(points) or 1) * steps * row_count) for point in points]
        rows = (
            "".join(self._blocks[max(0, min(height - row * steps, steps))] for height in heights)
            for row in reversed(range(row_count))
        )
        return [self._style(row, fg=colour) for row in rows]
