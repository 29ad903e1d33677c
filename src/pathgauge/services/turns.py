"""Keeps a run that fills the path apart from all other runs."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager


class Turns:
    """A capacity test runs alone, since anything beside it would measure its load.

    Other runs may overlap, and any that are waiting go before the next capacity test.
    """

    def __init__(self) -> None:
        self._queue = asyncio.Lock()  # lets only one capacity test wait for `_entry`
        self._entry = asyncio.Lock()
        self._sharing = 0
        self._empty = asyncio.Event()
        self._empty.set()

    @asynccontextmanager
    async def alone(self) -> AsyncIterator[None]:
        async with self._queue, self._entry:
            await self._empty.wait()
            yield

    @asynccontextmanager
    async def shared(self) -> AsyncIterator[None]:
        async with self._entry:
            self._sharing += 1
            self._empty.clear()
        try:
            yield
        finally:
            self._sharing -= 1
            if not self._sharing:
                self._empty.set()
