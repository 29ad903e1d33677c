"""The few lines that a terminal shows while a measurement runs.

The library rich is not used. Importing it would either add half to the time before the first
datagram, or block the interpreter for several feedback intervals in the middle of a test.
"""

from collections import deque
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


class LiveView:
    def __init__(self, coloured: bool, unicode: bool) -> None:
        self._coloured = coloured
        self._blocks = _BLOCKS if unicode else _ASCII_BLOCKS
        self._bar = "━─" if unicode else "=-"
        self._points: deque[float] = deque(maxlen=_MAX_POINTS)
        self._number = 0

    def lines(self, frame: Frame, width: int) -> list[str]:
        title, figure, point, number, planned, count, facts = frame
        if number <= self._number:  # another phase has begun
            self._points.clear()
        self._number = number
        self._points.append(point)
        return [
            f"{title}  {self._style(figure, bold=True)}",
            *self._graph(width - 1, planned),
            f"{self._progress_bar(width - len(count) - 2, number, planned)} {count}",
            facts,
        ]

    def _style(self, text: str, **style: Any) -> str:
        return click.style(text, **style) if self._coloured else text

    def _progress_bar(self, width: int, number: int, planned: float | None) -> str:
        filled = round(width * min(1, number / planned)) if planned else width
        return self._style(self._bar[0] * filled, fg="cyan") + self._bar[1] * (width - filled)

    def _graph(self, width: int, planned: float | None) -> list[str]:
        """Bars from zero, scaled to the highest in view."""
        each = max(1, min(int(width // (planned or width or 1)), _MAX_BAR_COLUMNS))
        points = list(self._points)[-max(1, width // each) :]
        steps = len(self._blocks) - 1
        heights = [round(point / (max(points) or 1) * steps * _GRAPH_ROWS) for point in points]
        rows = (
            "".join(
                self._blocks[max(0, min(height - row * steps, steps))] * each for height in heights
            )
            for row in reversed(range(_GRAPH_ROWS))
        )
        return [self._style(row, fg="cyan") for row in rows]
