"""Standard output and standard error, made to write whole records whatever state they are in.

Each write is one record. Python's own streams can end a write half way when a signal comes, fail on
a non-blocking pipe, and leave half a line on a full disk.
"""

import errno
import io
import os
import select
import signal
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TextIO

from pathgauge.base.files import is_regular, write_whole

_POLL_S = 0.1
_GRACE_S = 3.0  # after a signal to exit, for a reader that has stopped reading
_MAX_PIPE_BYTES = 1024 * 1024  # what Linux lets any user ask for
_exit_signals: list[int] = []


class ReaderStalledError(OSError):
    """We were told to exit, and the reader of our output takes no more."""


def on_exit_signals(handle: Callable[[], object], *further_names: str) -> None:
    def on_signal(number: int, _: object) -> None:
        _exit_signals.append(number)
        handle()

    for name in ("SIGINT", "SIGTERM", "SIGBREAK", *further_names):
        if number := getattr(signal, name, None):
            signal.signal(number, on_signal)


def _enlarge_pipe(descriptor: int) -> bool:
    """So that what is left fits, and we can exit without waiting for the reader."""
    if sys.platform == "linux":
        import fcntl

        with suppress(OSError):
            if fcntl.fcntl(descriptor, fcntl.F_GETPIPE_SZ) < _MAX_PIPE_BYTES:
                fcntl.fcntl(descriptor, fcntl.F_SETPIPE_SZ, _MAX_PIPE_BYTES)
                return True
    return False


class _Records(io.RawIOBase):
    def __init__(self, descriptor: int, is_optional: bool) -> None:
        """A failure to write an optional stream is ignored."""
        self._file = io.FileIO(descriptor, "w", closefd=False)
        self._is_optional = is_optional
        self._can_block = sys.platform != "win32" and not is_regular(self._file)
        self._has_stalled = False

    def writable(self) -> bool:
        return True

    def fileno(self) -> int:
        return self._file.fileno()

    def isatty(self) -> bool:
        return self._file.isatty()

    def write(self, data: Any) -> int:
        record = bytes(data)
        try:
            if not self._can_block:
                write_whole(self._file, record)
                return len(record)
            written = 0
            while written < len(record):  # a writable pipe takes this much without blocking
                self._wait_for_room(may_give_up=not written)
                written += self._file.write(record[written : written + select.PIPE_BUF]) or 0
        except OSError:
            if not self._is_optional:
                raise
        return len(record)

    def _wait_for_room(self, may_give_up: bool) -> None:
        """Within a record, only a second signal ends the wait."""
        until_s = time.monotonic() + _GRACE_S
        while not self._has_stalled:
            if select.select([], [self._file], [], _POLL_S)[1]:
                return
            if not _exit_signals or _enlarge_pipe(self.fileno()):
                until_s = time.monotonic() + _GRACE_S
            elif time.monotonic() > until_s:
                self._has_stalled = may_give_up or len(_exit_signals) > 1
        raise ReaderStalledError(errno.EAGAIN, "its reader has stopped reading")


def _replacement(stream: TextIO | None, descriptor: int) -> TextIO:
    if stream is None:
        # It was closed. Its number must not go to a socket, and a write to it must fail.
        os.dup2(os.open(os.devnull, os.O_RDONLY), descriptor)
    elif sys.platform == "win32" and isinstance(stream, io.TextIOWrapper) and stream.isatty():
        stream.reconfigure(errors="backslashreplace")  # only Python's own speaks to a console
        return stream
    records: Any = _Records(descriptor, is_optional=descriptor == 2)
    encoding = stream.encoding if stream else "utf-8"
    # A note may hold what the terminal cannot show.
    return io.TextIOWrapper(records, encoding, "backslashreplace", write_through=True)


def install() -> None:
    sys.stdout, sys.stderr = _replacement(sys.stdout, 1), _replacement(sys.stderr, 2)
