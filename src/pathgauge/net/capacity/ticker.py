"""Serves many links together, on one tick.

On a busy server, waking the interpreter for each Status PDU and each timer costs more than the work
itself. The kernel stamps each arrival, so reading it a little later changes no figure.
"""

import asyncio
from socket import socket
from typing import Protocol

from pathgauge.base.errors import Failure
from pathgauge.base.units import NS_PER_MS, NS_PER_S, Now
from pathgauge.engine.interface import Inbox
from pathgauge.host.clock import CLOCK_STEP_NS, monotonic_ns, read_clocks

TICK_NS = 25 * NS_PER_MS  # half of the usual feedback interval
_INTERNAL_ERROR = Failure(
    "internal_error", "A connection failed unexpectedly.", "Please report it."
)


class Ticked(Protocol):
    deadline_ns: int

    def on_datagram(self, datagram: bytes, arrival_ns: int, now: Now) -> None: ...

    def on_due(self, wall_offset_ns: int) -> None: ...

    def abort(self, failure: Failure) -> None: ...


class Ticker:
    """It ticks only while it has links."""

    def __init__(self, inbox: Inbox) -> None:
        self._inbox = inbox
        self._links: dict[int, Ticked] = {}  # by descriptor
        self._timer: asyncio.TimerHandle | None = None
        self._offset_ns = 0

    def add(self, link: Ticked, sock: socket, reads: bool) -> None:
        if not self._timer:
            self._offset_ns, self._timer = read_clocks().wall_offset_ns, self._next_tick()
        if reads:
            self._inbox.add(sock)
        self._links[sock.fileno()] = link

    def remove(self, sock: socket, reads: bool) -> None:
        del self._links[sock.fileno()]
        if reads:
            self._inbox.remove(sock)
        if self._timer and not self._links:
            self._timer.cancel()
            self._timer = None

    def _next_tick(self) -> asyncio.TimerHandle:
        wait_s = (TICK_NS - monotonic_ns() % TICK_NS) / NS_PER_S
        return asyncio.get_running_loop().call_later(wait_s, self._tick)

    def _tick(self) -> None:
        links, self._timer = self._links, self._next_tick()
        waiting, now = self._inbox.take(), read_clocks()
        now_ns, offset_ns = now.monotonic_ns, now.wall_offset_ns
        has_stepped, self._offset_ns = abs(offset_ns - self._offset_ns) > CLOCK_STEP_NS, offset_ns
        for descriptor, datagram, wall_ns in waiting:
            if link := links.get(descriptor):
                is_stamped = wall_ns and not has_stepped
                try:
                    link.on_datagram(datagram, wall_ns - offset_ns if is_stamped else now_ns, now)
                except Exception as error:
                    _give_up(link, error)
        # Only what was due when the sockets were read: a later deadline may have been met since.
        for link in [each for each in links.values() if each.deadline_ns <= now_ns]:
            try:
                link.on_due(offset_ns)
            except Exception as error:
                _give_up(link, error)


def _give_up(link: Ticked, error: Exception) -> None:
    """A fault in one connection must not starve the others on every tick."""
    context = {"message": "A connection failed unexpectedly", "exception": error}
    asyncio.get_running_loop().call_exception_handler(context)
    link.abort(_INTERNAL_ERROR)
