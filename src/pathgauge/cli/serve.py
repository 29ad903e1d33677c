import queue
import signal
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

import click
from click import option

from pathgauge import Server, ServerEvent, UsageError
from pathgauge.capacity.caveats import PORTABLE_ENGINE
from pathgauge.cli import common
from pathgauge.cli.values import PORT_RANGE, RATE, SECONDS
from pathgauge.output.document import to_json
from pathgauge.output.server_log import event_line
from pathgauge.text import printable

_MAX_UNWRITTEN_EVENTS = 2000

_limit_options = common.together(
    option("--allow-fixed-rate", is_flag=True, help="Let clients skip the search. For operators."),
    option(
        "--max-bandwidth",
        "max_bandwidth_mbps",
        type=RATE,
        help="To share out in each direction; clients must then state their need.",
    ),
    option("--max-tests", type=int, metavar="N", help="At one time.  [default: 512]"),
    option("--max-tests-per-source", type=int, metavar="N", help="[default: 256]"),
    option(
        "--max-pending-per-source",
        type=int,
        metavar="N",
        help="Connections set up but not yet activated.  [default: 128]",
    ),
    option("--max-connections", type=int, metavar="N", help="In one test.  [default: 24]"),
    option("--max-duration", "max_duration_s", type=SECONDS, help="Of a test.  [default: 120s]"),
    option("--max-dscp", type=int, metavar="0-63", help="[default: 63]"),
    option("--jumbo", is_flag=True, help="Send up to 9000-byte packets above 1 Gbit/s."),
    option(
        "--require-jumbo-bit",
        type=bool,
        metavar="on|off",
        help="Refuse clients whose Setup bit differs.  [default: take either]",
    ),
    option("--require-traditional-mtu-bit", type=bool, metavar="on|off", help="Likewise."),
)


class _Log:
    """Text goes to standard error; JSON, being data, to standard output."""

    def __init__(self, as_json: bool) -> None:
        self._as_json = as_json

    def event(self, event: ServerEvent) -> None:
        self._write(to_json(event) if self._as_json else event_line(event))

    def notice(self, event: str, text: str, **fields: object) -> None:
        line = {"time": datetime.now(UTC), "event": event, "detail": text} | fields
        self._write(to_json(line) if self._as_json else printable(text))

    def _write(self, line: str) -> None:
        with suppress(OSError):  # a full disk or a closed pipe must not end the service
            click.echo(line, err=not self._as_json)


def _announce(server: Server, log: _Log) -> None:
    data_ports = (
        "{}-{}".format(*server.ports) if server.ports else "any (confine them with --ports)"
    )
    log.notice(
        "listening",
        f"Listening on {' and '.join(server.addresses)}, engine: {server.engine}",
        addresses=server.addresses,
        engine=server.engine,
    )
    log.notice("ports", f"UDP ports to open: {server.port}, and for data {data_ports}")
    log.notice(
        "limits",
        f"Limits: {server.max_tests} tests, {server.max_duration_s:g} s each; timeout "
        f"{server.timeout_s:g} s, setup timeout {server.setup_timeout_s:g} s",
    )
    if server.no_auth:
        log.notice("warning", "warning: no key, so anybody who reaches this port can draw load.")
    if server.engine == "portable":
        log.notice("warning", f"warning: {PORTABLE_ENGINE.message}")


def _reload(server: Server, log: _Log) -> None:
    try:
        log.notice("keys_reloaded", f"Reloaded the key table: {server.reload_keys()} key(s)")
    except UsageError as error:
        log.notice("keys_kept", f"Kept the old key table. {error}")


def serve_until_signalled(options: dict[str, Any], log: _Log) -> None:
    # This thread writes the log, so a slow reader of it never holds up a test.
    inbox: queue.SimpleQueue[ServerEvent | int] = queue.SimpleQueue()
    hang_up = getattr(signal, "SIGHUP", None)
    for number in filter(None, (signal.SIGINT, signal.SIGTERM, hang_up)):
        signal.signal(number, lambda number, _: inbox.put(number))

    def post(event: ServerEvent) -> None:
        if inbox.qsize() < _MAX_UNWRITTEN_EVENTS:
            inbox.put(event)

    with Server(**options, on_event=post) as server:
        _announce(server, log)
        while True:
            item = inbox.get()
            if isinstance(item, ServerEvent):
                log.event(item)
            elif item == hang_up:
                _reload(server, log)
            else:
                break
    while not inbox.empty():
        if isinstance(item := inbox.get(), ServerEvent):
            log.event(item)
    log.notice("stopped", "Stopped")


@click.command("serve", cls=common.Command)
@option("--bind", metavar="ADDR", help="Listen on this address.  [default: all]")
@option("--port", type=int, metavar="N", help="The control port.  [default: 24601]")
@option("--ports", type=PORT_RANGE, help="Data ports for a firewall: one for each connection.")
@common.key_file_option
@option("--no-auth", is_flag=True, help="Serve without a key. For a lab.")
@option(
    "--auth-mode",
    "min_auth_mode",
    type=int,
    metavar="1|2",
    help="2 requires signed feedback.  [default: take either]",
)
@option("--json", "as_json", is_flag=True, help="Log as JSON lines, to standard output.")
@_limit_options
@common.transport_options
def command(as_json: bool = False, **options: Any) -> None:
    """Serve capacity tests to pathgauge and udpst clients.

    SIGHUP reloads the key file. SIGTERM ends running tests in good order, and exits.

    \b
    Example:
      pathgauge serve --key-file pathgauge.key --ports 25000-25099
    """
    common.add_key_from_environment(options)
    common.allow_many_sockets()
    serve_until_signalled(options, _Log(as_json))
