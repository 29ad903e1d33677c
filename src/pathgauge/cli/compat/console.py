"""Hands all writing to the main thread, so that a slow reader or disk never holds up a test."""

import queue
from collections.abc import Callable
from functools import partial

from pathgauge.cli.common import items_of

_MAX_WAITING = 20_000  # lines; this bounds the memory used while the output is blocked


class Console:
    def __init__(self, write: Callable[[str], None]) -> None:
        self.write = write
        self._jobs: queue.SimpleQueue[Callable[[], object] | None] = queue.SimpleQueue()
        self._dropped = self._reported_dropped = 0

    def post(self, job: Callable[[], object]) -> None:
        self._jobs.put(job)

    def say(self, line: str) -> None:
        if self._jobs.qsize() < _MAX_WAITING:
            self.post(partial(self.write, line))
        else:
            self._dropped += 1

    def finish(self) -> None:
        """Ends `work`, after the jobs before it."""
        self._jobs.put(None)

    def work(self) -> None:
        for job in items_of(self._jobs):
            job()
            self._report_dropped_lines()

    def flush(self) -> None:
        while not self._jobs.empty():
            if job := self._jobs.get():
                job()
        self._report_dropped_lines()

    def _report_dropped_lines(self) -> None:
        if self._jobs.empty() and (count := self._dropped - self._reported_dropped):
            self._reported_dropped += count
            self.write(f"WARNING: {count} lines were left out, since the output was too slow.")
