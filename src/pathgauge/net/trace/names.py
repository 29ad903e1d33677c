"""Looks up the names of hops beside the probes, so that a slow resolver delays none."""

import asyncio
import socket
import threading
from contextlib import suppress

from pathgauge.metrics.trace.places import MAX_HOPS

_MAX_ADDRESSES = 8 * MAX_HOPS  # bounds the threads that changing or forged addresses can cause
_MAX_NAME_CHARACTERS = 253
_POLL_S = 0.01


class Names:
    def __init__(self) -> None:
        self.found: dict[str, str] = {}
        self._threads: dict[str, threading.Thread] = {}

    def ask(self, address: str) -> None:
        if address not in self._threads and len(self._threads) < _MAX_ADDRESSES:
            # Not the loop's executor: a look-up cannot be cancelled, and that would wait at exit.
            thread = threading.Thread(
                target=self._look_up, args=(address,), name="pathgauge-resolver", daemon=True
            )
            self._threads[address] = thread
            thread.start()

    def _look_up(self, address: str) -> None:
        with suppress(OSError, UnicodeError):
            name = socket.getnameinfo((address, 0), socket.NI_NAMEREQD | socket.NI_NUMERICSERV)[0]
            self.found[address] = name[:_MAX_NAME_CHARACTERS]

    async def wait(self, seconds: float) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while any(each.is_alive() for each in self._threads.values()):
                    await asyncio.sleep(_POLL_S)
