"""Runs asyncio work for a blocking caller, on a thread of its own.

So it works inside another event loop too, and Ctrl-C never lands in the middle of a state change.
"""

import asyncio
import threading
from collections.abc import Coroutine
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import AsyncExitStack, suppress
from typing import Any, Generic, Self, TypeVar

T = TypeVar("T")


class Background(Generic[T]):
    def __init__(self, work: Coroutine[Any, Any, T]) -> None:
        self.loop = asyncio.SelectorEventLoop()
        self._task = self.loop.create_task(work)
        self.outcome: Future[None] = Future()
        self._thread = threading.Thread(target=self._run, name="pathgauge", daemon=True)
        self._thread.start()

    def _run(self) -> None:
        try:
            self.loop.run_until_complete(asyncio.wait([self._task]))
        finally:
            self.loop.close()
            self.outcome.set_result(None)

    def result(self) -> T:
        """Wait for the work. If the wait is interrupted, cancel it and let it clean up first."""
        try:
            self.outcome.result()
        finally:
            self.cancel()
        return self._task.result()

    def cancel(self) -> None:
        with suppress(RuntimeError):  # the loop has closed
            self.loop.call_soon_threadsafe(self._task.cancel)
        self._thread.join()


class Hosted:
    """A service that runs inside an `async with` block, or on a thread inside a `with` block."""

    def _start(self, stack: AsyncExitStack) -> None:
        raise NotImplementedError

    async def __aenter__(self) -> Self:
        async with AsyncExitStack() as stack:
            self._start(stack)
            self._resources = stack.pop_all()
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self._resources.aclose()

    def __enter__(self) -> Self:
        listening: Future[None] = Future()

        async def serve() -> None:
            async with self:
                listening.set_result(None)
                await asyncio.Event().wait()

        self._background = Background(serve())
        try:
            wait([listening, self._background.outcome], return_when=FIRST_COMPLETED)
        finally:
            if not listening.done():
                self._background.cancel()
        if not listening.done():
            self._background.result()
        return self

    def __exit__(self, *exception: object) -> None:
        self._background.cancel()
