"""Progress on standard error: redrawn in place on a terminal, and plain lines elsewhere."""

import os
import sys
from contextlib import suppress

import click

from pathgauge.output import kinds
from pathgauge.output.live import LiveView, fit
from pathgauge.output.words import WIDTH

_NO_WRAP, _WRAP = "\x1b[?7l", "\x1b[?7h"
# From the second column: tmux copies the screen to its history if it is erased from the corner.
_ERASE_BELOW = "\x1b[K\x1b[C\x1b[J\r"
_USUAL_ROWS = 24  # for a terminal that does not tell its size


def _obeys_escapes() -> bool:
    if sys.platform == "win32":
        from pathgauge.host.windows import enable_escapes

        return enable_escapes(sys.stderr.fileno())
    return True


class ProgressDisplay:
    def __init__(self) -> None:
        self.is_live = sys.stderr.isatty() and os.environ.get("TERM") != "dumb" and _obeys_escapes()
        encoding = (sys.stderr.encoding or "").lower()
        self._view = LiveView(not os.environ.get("NO_COLOR"), encoding.startswith("utf"))
        self._drawn_lines = 0

    def show(self, progress: object) -> None:
        view = kinds.progress_view(progress)
        if not self.is_live:
            click.echo(view.progress_line(progress), err=True)
            return
        columns = rows = 0
        with suppress(OSError):
            columns, rows = os.get_terminal_size(sys.stderr.fileno())
        width = min(columns or WIDTH, WIDTH)
        if hasattr(view, "live_lines"):
            lines = fit(view.live_lines(progress, width), width, rows or _USUAL_ROWS)
        else:
            lines = self._view.lines(view.live_frame(progress), width)
        # Without wrapping, each line takes one row however narrow the window is.
        self._draw(_NO_WRAP + "".join(f"{line}\n" for line in lines) + _WRAP)
        self._drawn_lines = len(lines)

    def clear(self) -> None:
        if self._drawn_lines:
            self._draw("")
            self._drawn_lines = 0

    def _draw(self, text: str) -> None:
        back = f"\r\x1b[{self._drawn_lines}A{_ERASE_BELOW}" if self._drawn_lines else ""
        sys.stderr.write(back + text)
        sys.stderr.flush()
