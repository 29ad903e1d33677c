"""Runs asyncio work for a blocking caller, on a thread of its own.

So it works inside another event loop too, and Ctrl-C never lands in the middle of a state change.
"""

import asyncio
import threading
from collections.abc import Callable, Coroutine
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import AsyncExitStack, suppress
from typing import Any, Generic, Self, TypeVar

from pathgauge.base.units import NS_PER_S
from pathgauge.host.clock import fine_timers, monotonic_ns
from pathgauge.host.system import WINDOWS

T = TypeVar("T")

_CTRL_C_POLL_S = 0.1 if WINDOWS else None  # on Windows, Ctrl-C does not interrupt a wait


class _PreciseLoop(asyncio.SelectorEventLoop):
    """asyncio's own clock on Windows moves every 15.6 ms, and fires timers that much too soon."""

    def __init__(self) -> None:
        super().__init__()
        self._clock_resolution = 1e-6

    def time(self) -> float:
        return monotonic_ns() / NS_PER_S


def needs_own_loop() -> bool:
    """On Windows, the caller's loop cannot watch a socket, or keeps time too coarsely."""
    return WINDOWS and not isinstance(asyncio.get_running_loop(), _PreciseLoop)


class Background(Generic[T]):
    def __init__(self, work: Coroutine[Any, Any, T]) -> None:
        self.loop = _PreciseLoop() if WINDOWS else asyncio.SelectorEventLoop()
        self._task = self.loop.create_task(work)
        self.outcome: Future[None] = Future()
        self.outcome.set_running_or_notify_cancel()
        self._thread = threading.Thread(target=self._run, name="pathgauge", daemon=True)
        self._thread.start()

    def _run(self) -> None:
        try:
            with fine_timers():
                self.loop.run_until_complete(asyncio.wait([self._task]))
        finally:
            self.loop.close()
            self.outcome.set_result(None)

    def result(self) -> T:
        """Wait for the work. If the wait is interrupted, cancel it and let it clean up first."""
        try:
            while not self.outcome.done():
                wait([self.outcome], _CTRL_C_POLL_S)
        finally:
            self.cancel()
        return self._task.result()

    async def result_async(self) -> T:
        """The same, for a caller on another event loop."""
        try:
            await asyncio.wrap_future(self.outcome)
        finally:
            await asyncio.to_thread(self.cancel)
        return self._task.result()

    def cancel(self) -> None:
        with suppress(RuntimeError):  # the loop has closed
            self.loop.call_soon_threadsafe(self._task.cancel)
        self._thread.join()


class Hosted:
    """A service that runs inside an `async with` block, or on a thread inside a `with` block."""

    _callers_loop: asyncio.AbstractEventLoop | None = None  # set if the service needs its own loop

    def _start(self, stack: AsyncExitStack) -> None:
        raise NotImplementedError

    def _on_callers_loop(
        self, callback: Callable[[T], object] | None
    ) -> Callable[[T], object] | None:
        if callback and (loop := self._callers_loop):
            return lambda event: loop.call_soon_threadsafe(callback, event)
        return callback

    async def __aenter__(self) -> Self:
        async with AsyncExitStack() as stack:
            if needs_own_loop():
                self._callers_loop = asyncio.get_running_loop()
                stack.callback(setattr, self, "_callers_loop", None)
                self.__enter__()
                stack.push_async_callback(asyncio.to_thread, self.__exit__)
            else:
                self._start(stack)
            self._resources = stack.pop_all()
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self._resources.aclose()

    def __enter__(self) -> Self:
        listening: Future[None] = Future()

        async def serve() -> None:
            async with AsyncExitStack() as stack:
                self._start(stack)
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
