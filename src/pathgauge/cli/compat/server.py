"""`pathgauge udpst` without -u or -d."""

from collections.abc import Callable
from contextlib import suppress

import click

from pathgauge import ServerEvent
from pathgauge.base.text import printable
from pathgauge.cli.common import allow_many_sockets
from pathgauge.cli.compat import exit_codes
from pathgauge.cli.compat.console import Console
from pathgauge.cli.compat.daemon import LogFile, in_background
from pathgauge.cli.compat.flags import Flags
from pathgauge.cli.compat.output import udpst_text
from pathgauge.cli.compat.output.udpst_figures import Figures, View
from pathgauge.cli.compat.server_policy import build_server
from pathgauge.cli.compat.watch import Watch
from pathgauge.cli.streams import on_exit_signals

_NO_KEY = "WARNING: No key, so anybody who reaches this port can start a test. Pass -K."
_KEY_VISIBLE = "WARNING: Other users of this host can read the key of -a with `ps`. Prefer -K."


def _print(line: str) -> None:
    with suppress(OSError):  # a full disk or a closed pipe must not end the service
        click.echo(line)


class _Service:
    def __init__(self, flags: Flags) -> None:
        self._flags = flags
        self._console = Console(_print)
        self._watch = Watch(flags, self._console, self._complain)
        self._server = build_server(flags, self._watch, self._on_event)
        self._code = exit_codes.OTHER  # udpst's, after a signal
        self._has_served = False
        if flags.log_file is not None:
            self._console.write = LogFile(flags.log_file, flags.log_kilobytes * 1000).write

    def _complain(self, line: str) -> None:
        self._console.write(printable(line))

    def _on_event(self, event: ServerEvent) -> None:
        flags = self._flags
        if event.cause:
            self._console.say(udpst_text.server_event(event))
        if event.result and flags.verbose:
            view = View(loss_ratio=flags.shows_loss_ratio, summary_only=flags.summary_only)
            figures = Figures.of_result(view, event.result, {})
            self._console.say(udpst_text.served_test(event.client, event.result.direction, figures))
        is_over = event.event == "test" or event.cause == "not_activated"
        if flags.one_test and is_over and not self._has_served:
            self._has_served = True
            if event.cause in (None, "peer_lost"):
                self._code = self._watch.warning_code
            self._console.finish()

    def _announce(self) -> None:
        flags, write = self._flags, self._console.write
        write(udpst_text.banner(flags))
        if warning := _NO_KEY if self._server.no_auth else _KEY_VISIBLE if flags.key else None:
            click.echo(warning, err=True)
            if flags.log_file is not None:
                write(warning)
        if flags.verbose:
            for address in self._server.addresses:
                write(f"[0]Awaiting setup requests on {address}")

    def serve(self, detach: Callable[[], None] = lambda: None) -> int:
        on_exit_signals(self._console.finish, "SIGQUIT")
        with self._server:
            self._announce()
            detach()
            self._console.work()
        self._console.flush()
        return self._code


def run_server(flags: Flags) -> int:
    allow_many_sockets()
    service = _Service(flags)
    return in_background(service.serve) if flags.daemon else service.serve()
