"""Counts what a server does, and passes it to the operator at a rate that junk cannot raise."""

import asyncio
from collections import Counter
from collections.abc import Callable
from typing import Any

from msgspec import Struct

from pathgauge.capacity.server_events import ServerEvent
from pathgauge.host.addresses import show
from pathgauge.host.clock import read_clocks
from pathgauge.throttle import Throttle
from pathgauge.units import to_datetime

_SUMMARY_S = 10.0


class _Drops(Struct):
    latest_sender: str | tuple[Any, ...]
    unreported: int = 0


class Journal:
    def __init__(self, on_event: Callable[[ServerEvent], object] | None) -> None:
        self._on_event = on_event
        # By cause, before any limit on the rate of events.
        self.refusals: Counter[str] = Counter()
        self.drops: Counter[str] = Counter()
        self._refusal_lines = Throttle(per_s=20, burst=200)
        self._drops: dict[str, _Drops] = {}
        self._timer: asyncio.TimerHandle | None = None

    def tell(self, **fields: Any) -> None:
        if self._on_event:
            event = ServerEvent(time=to_datetime(read_clocks().wall_ns), **fields)
            # On its own turn of the loop, so that a callback that fails leaves our books whole.
            asyncio.get_running_loop().call_soon(self._on_event, event)

    def refused(self, client: str, cause: str, detail: str) -> None:
        self.refusals[cause] += 1
        if self._refusal_lines.allows(read_clocks().monotonic_ns):
            self.tell(event="refused", client=client, cause=cause, detail=detail)
        else:
            self._sum_up(client, cause)

    def dropped(self, sender: str | tuple[Any, ...], cause: str) -> None:
        self.drops[cause] += 1
        self._sum_up(sender, cause)

    def _sum_up(self, sender: str | tuple[Any, ...], cause: str) -> None:
        """The first of each cause is told at once, and the rest as a count every few seconds."""
        if (drops := self._drops.get(cause)) is not None:
            drops.latest_sender = sender
            drops.unreported += 1
            return
        self._drops[cause] = _Drops(sender)
        self._tell_drops(cause, 1)
        self._timer = self._timer or asyncio.get_running_loop().call_later(_SUMMARY_S, self.flush)

    def flush(self) -> None:
        if self._timer:
            self._timer.cancel()
        for cause, drops in self._drops.items():
            if drops.unreported:
                self._tell_drops(cause, drops.unreported)
        self._timer, self._drops = None, {}

    def _tell_drops(self, cause: str, count: int) -> None:
        sender = self._drops[cause].latest_sender
        client = sender if isinstance(sender, str) else show(sender)
        self.tell(event="dropped", client=client, cause=cause, count=count)
