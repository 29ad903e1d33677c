"""Drives a tracer on its socket."""

import asyncio
from collections.abc import Callable
from contextlib import suppress

from pathgauge.metrics.trace.ledger import Ledger
from pathgauge.metrics.trace.samples import Answer, Sample
from pathgauge.metrics.trace.tracer import Tracer
from pathgauge.net.trace.hop_socket import HopSocket, now_s
from pathgauge.protocols.icmp import Unusable


def count_unusable(ledger: Ledger, why: Unusable) -> None:
    ledger.ignored.cut_short += why == "cut_short"
    ledger.ignored.foreign += why == "foreign"


def send(sock: HopSocket, ledger: Ledger, sample: Sample, packet_bytes: int = 0) -> OSError | None:
    """Returns the error if this host could not send the probe, which then does not count."""
    try:
        sample.sent_s = now_s()
        sock.send(sample.hop, sample.serial, packet_bytes)
    except OSError as error:
        ledger.withdraw(sample)
        return error
    return None


class Tracing:
    """Give `on_answer` to the socket."""

    def __init__(self, tracer: Tracer) -> None:
        self.tracer = tracer
        self.error: OSError | None = None  # the latest from sending
        self._changed = asyncio.Event()

    def on_answer(self, answer: Answer | Unusable) -> None:
        if isinstance(answer, str):
            count_unusable(self.tracer.ledger, answer)
        else:
            self.tracer.on_answer(answer)
            self._changed.set()

    async def run(self, sock: HopSocket, on_step: Callable[[], object] = lambda: None) -> None:
        """Until the tracer is done. `on_step` is called after each probe and each answer."""
        tracer = self.tracer
        while True:
            sock.read()
            self._changed.clear()
            while sample := tracer.due(now_s()):
                self.error = send(sock, tracer.ledger, sample) or self.error
            on_step()
            if tracer.is_done:
                return
            with suppress(TimeoutError):
                async with asyncio.timeout(max(0, tracer.deadline_s - now_s())):
                    await self._changed.wait()
