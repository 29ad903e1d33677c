"""-x, -l and -k: a server in the background, and its log."""

import io
import os
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from pathgauge.base.errors import PathgaugeError, UsageError
from pathgauge.base.files import write_whole
from pathgauge.cli.compat import exit_codes


class LogFile:
    """A log that is renamed to NAME.old when it exceeds its size, replacing the previous one."""

    def __init__(self, name: str, most_bytes: int) -> None:
        self._path = Path(name)
        self._most_bytes = most_bytes
        try:
            self._path.open("a").close()
        except OSError as error:
            message = f"Cannot write the log {name}: {error.strerror}."
            raise PathgaugeError("bad_log", message, "Check the path of -l.") from None

    def write(self, text: str) -> None:
        stamp = time.strftime("%Y-%m-%d %H:%M:%S")
        with suppress(OSError):  # a full disk must not end the service
            with io.FileIO(self._path, "a") as file:
                lines = "".join(f"{stamp} {line}\n" for line in text.split("\n"))
                write_whole(file, lines.encode(errors="backslashreplace"))
            if self._path.stat().st_size > self._most_bytes:
                self._path.replace(f"{self._path}.old")


def in_background(serve: Callable[[Callable[[], None]], int]) -> int:
    """`serve` calls its argument once it listens. The parent waits for that, or for its failure."""
    if not hasattr(os, "fork"):
        raise UsageError("usage", "-x needs a Unix system.", "Run the server as a service.")
    read_end, write_end = os.pipe()
    sys.stdout.flush()
    if os.fork():
        os.close(write_end)
        return exit_codes.SUCCESS if os.read(read_end, 1) else exit_codes.START_UP
    os.close(read_end)
    os.setsid()

    def detach() -> None:
        nowhere = os.open(os.devnull, os.O_RDWR)
        for descriptor in range(3):
            os.dup2(nowhere, descriptor)
        with suppress(BrokenPipeError):
            os.write(write_end, b"+")
        os.close(write_end)

    return serve(detach)
