"""What `serve` and `reflect` share: the log, the signals, and the wait."""

import queue
import signal
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from datetime import UTC, datetime
from typing import TYPE_CHECKING

import click

from pathgauge import ServerEvent, UsageError
from pathgauge.base.text import printable
from pathgauge.cli import common
from pathgauge.cli.streams import on_exit_signals
from pathgauge.output.document import to_json
from pathgauge.output.server_log import event_line

if TYPE_CHECKING:
    from pathgauge import Reflector, Server

_MAX_UNWRITTEN_EVENTS = 2000


class Log:
    """Text goes to standard error; JSON, being data, to standard output."""

    def __init__(self, as_json: bool) -> None:
        self._as_json = as_json
        # The main thread writes, so a slow reader of the log never holds up a test.
        self.inbox: queue.SimpleQueue[ServerEvent | int | None] = queue.SimpleQueue()

    def post(self, event: ServerEvent) -> None:
        if self.inbox.qsize() < _MAX_UNWRITTEN_EVENTS:
            self.inbox.put(event)

    def event(self, event: ServerEvent) -> None:
        self._write(to_json(event) if self._as_json else event_line(event))

    def notice(self, event: str, text: str, **fields: object) -> None:
        line = {"time": datetime.now(UTC), "event": event, "detail": text} | fields
        self._write(to_json(line) if self._as_json else printable(text))

    def _write(self, line: str) -> None:
        with suppress(OSError):  # a full disk or a closed pipe must not end the service
            click.echo(line, err=not self._as_json)


def announce_reflector(reflector: "Reflector", log: Log) -> None:
    modes = "open"
    if reflector.key or reflector.key_file:
        modes = "authenticated and open" if reflector.allow_open else "authenticated"
    text = (
        f"Reflecting {modes} probes on {' and '.join(reflector.addresses)}, "
        f"up to {reflector.max_probes_per_s} a second from one source, engine: {reflector.engine}"
    )
    if reflector.twamp:
        ports = "{}-{}".format(*reflector.twamp_ports)
        log.notice("twamp", f"Serving TWAMP on TCP port {reflector.port}, and UDP ports {ports}")
    log.notice("reflecting", text, addresses=reflector.addresses)


def _reload(services: Sequence["Server | Reflector"], log: Log) -> None:
    try:
        count = max(service.reload_keys() for service in services)
        log.notice("keys_reloaded", f"Reloaded the key table: {count} key(s)")
    except UsageError as error:
        log.notice("keys_kept", f"Kept the old key table. {error}")


def serve_until_signalled(
    services: Sequence["Server | Reflector"], log: Log, announce: Callable[[], None]
) -> None:
    on_exit_signals(lambda: log.inbox.put(None))
    if hang_up := getattr(signal, "SIGHUP", None):
        signal.signal(hang_up, lambda number, _: log.inbox.put(number))
    with ExitStack() as stack:
        for service in services:
            stack.enter_context(service)
        announce()
        for item in common.items_of(log.inbox):
            if isinstance(item, ServerEvent):
                log.event(item)
            else:
                _reload(services, log)
    while not log.inbox.empty():
        if isinstance(last := log.inbox.get(), ServerEvent):
            log.event(last)
    log.notice("stopped", "Stopped")
