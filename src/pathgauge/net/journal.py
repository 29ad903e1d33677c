"""Counts server events and reports them, rate-limited so that a flood cannot fill the log."""

import asyncio
from collections import Counter
from collections.abc import Callable
from typing import Any

from pathgauge.base.throttle import Throttle
from pathgauge.base.units import to_datetime
from pathgauge.host.addresses import show
from pathgauge.host.clock import read_clocks
from pathgauge.metrics.capacity.server_events import ServerEvent

_SUMMARY_S = 10.0  # a flood then logs only a few lines a minute for each cause
# Refusals beyond this rate are logged as counts. The burst fits most multi-connection tests.
_REFUSALS_PER_S, _REFUSAL_BURST = 20, 200


class Journal:
    def __init__(self, on_event: Callable[[ServerEvent], object] | None) -> None:
        self._on_event = on_event
        # Totals by cause. The rate limit does not apply to them.
        self.refusals: Counter[str] = Counter()
        self.drops: Counter[str] = Counter()
        self._refusal_lines = Throttle(_REFUSALS_PER_S, _REFUSAL_BURST)
        # By cause, for the current summary period.
        self._latest_senders: dict[str, str | tuple[Any, ...]] = {}
        self._unreported: Counter[str] = Counter()
        self._timer: asyncio.TimerHandle | None = None

    def tell(self, **fields: Any) -> None:
        if self._on_event:
            event = ServerEvent(time=to_datetime(read_clocks().wall_ns), **fields)
            # Called later, so that an exception in the callback cannot leave the server half
            # updated.
            asyncio.get_running_loop().call_soon(self._on_event, event)

    def refused(self, client: str, cause: str, detail: str) -> None:
        self.refusals[cause] += 1
        if self._refusal_lines.allows(read_clocks().monotonic_ns):
            self.tell(event="refused", client=client, cause=cause, detail=detail)
        else:
            self._aggregate(client, cause)

    def dropped(self, sender: str | tuple[Any, ...], cause: str) -> None:
        self.drops[cause] += 1
        self._aggregate(sender, cause)

    def _aggregate(self, sender: str | tuple[Any, ...], cause: str) -> None:
        """Report the first drop of each cause at once, and later ones as a periodic count."""
        is_repeat = cause in self._latest_senders
        self._latest_senders[cause] = sender
        if is_repeat:
            self._unreported[cause] += 1
            return
        self._report_drops(cause, 1)
        self._timer = self._timer or asyncio.get_running_loop().call_later(_SUMMARY_S, self.flush)

    def flush(self) -> None:
        if self._timer:
            self._timer.cancel()
        for cause in self._latest_senders:
            if count := self._unreported.pop(cause, 0):
                self._report_drops(cause, count)
        self._timer, self._latest_senders = None, {}

    def _report_drops(self, cause: str, count: int) -> None:
        sender = self._latest_senders[cause]
        client = sender if isinstance(sender, str) else show(sender)
        self.tell(event="dropped", client=client, cause=cause, count=count)
