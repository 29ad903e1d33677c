"""What several commands need of their process: extras, signals, queues and sockets."""

import queue
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import TypeVar

from pathgauge.base.errors import PathgaugeError
from pathgauge.cli.streams import on_exit_signals

T = TypeVar("T")
_MACOS_OPEN_MAX = 10_240  # its hard limit reads as unlimited, and it refuses more than this
_WAKE_S = 0.1 if sys.platform == "win32" else 1.0  # on Windows, no signal ends a wait


def need_extra(extra: str, *modules: str) -> None:
    from importlib.util import find_spec

    if missing := [module for module in modules if find_spec(module) is None]:
        message = (
            f"This needs the `{extra}` extra, which is not installed ({missing[0]} is missing)."
        )
        raise PathgaugeError(
            "missing_extra", message, f"In the clone, run: pip install '.[{extra}]'"
        )


def stop_on_signals() -> threading.Event:
    stop = threading.Event()
    on_exit_signals(stop.set)
    return stop


def items_of(inbox: "queue.Queue[T | None] | queue.SimpleQueue[T | None]") -> Iterator[T]:
    """Until a None. It wakes now and then: a signal that lands on another thread ends no wait."""
    while True:
        with suppress(queue.Empty):
            if (item := inbox.get(timeout=_WAKE_S)) is None:
                return
            yield item


def allow_many_sockets() -> None:
    if sys.platform == "win32":
        return
    import resource

    with suppress(ValueError, OSError):
        _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        wanted = _MACOS_OPEN_MAX if most == resource.RLIM_INFINITY else most
        resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, most))


def ignoring_write_errors(write: Callable[..., object], *arguments: object) -> None:
    """A full disk or a closed pipe under the log must not end a service."""
    with suppress(OSError):
        write(*arguments)
