"""Makes a measurement's two public functions from its request type, which is their signature."""

import asyncio
import threading
from collections.abc import Callable, Coroutine
from functools import partial
from typing import Any, ParamSpec, TypeVar

from pathgauge.base.errors import INTERRUPTED, Failure, PathgaugeError, UsageError, host_failure
from pathgauge.net.background import Background, needs_own_loop

P = ParamSpec("P")
R = TypeVar("R")
T = TypeVar("T")

StopEvent = threading.Event | asyncio.Event
STOP_POLL_S = 0.1  # short enough that a stop feels immediate


def sync_and_async(
    name: str, request_type: Callable[P, R], run: Callable[[R], Coroutine[Any, Any, T]]
) -> tuple[Callable[P, T], Callable[P, Coroutine[Any, Any, T]]]:
    def blocking(*arguments: P.args, **options: P.kwargs) -> T:
        return Background(run(request_type(*arguments, **options))).result()

    async def awaitable(*arguments: P.args, **options: P.kwargs) -> T:
        if not needs_own_loop():
            return await run(request_type(*arguments, **options))
        for option, value in options.items():
            if callable(value):  # it is still called on the caller's loop
                options[option] = partial(asyncio.get_running_loop().call_soon_threadsafe, value)
        return await Background(run(request_type(*arguments, **options))).result_async()

    for function, suffix in ((blocking, ""), (awaitable, "_async")):
        function.__name__ = function.__qualname__ = name + suffix
        function.__module__, function.__doc__ = "pathgauge", run.__doc__
        function.__dict__["__wrapped__"] = request_type  # for help() and inspect.signature()
    return blocking, awaitable


async def outcome(work: Coroutine[Any, Any, object], stop: StopEvent | None) -> Failure | None:
    """Run the work until it ends or `stop` is set.

    Returns its failure, if any, after it has cleaned up.
    """
    task = asyncio.ensure_future(work)
    try:
        while not task.done() and not (stop and stop.is_set()):
            await asyncio.wait([task], timeout=STOP_POLL_S if stop else None)
    finally:
        task.cancel()
        await asyncio.wait([task])
    if task.cancelled():
        return INTERRUPTED
    try:
        task.result()
    except UsageError:
        raise
    except PathgaugeError as error:
        return error.failure
    except OSError as error:
        return host_failure(error)
    return None
