"""`pathgauge udpst -u` and `-d`."""

import threading
from datetime import UTC, datetime
from typing import Any

import click

from pathgauge import CapacityProgress, CapacityResult, Failure, MeasurementError, PathgaugeError
from pathgauge.base.text import printable
from pathgauge.base.units import to_datetime
from pathgauge.cli.compat import exit_codes
from pathgauge.cli.compat.client_request import client_request
from pathgauge.cli.compat.console import Console
from pathgauge.cli.compat.flags import Flags
from pathgauge.cli.compat.inputs import described
from pathgauge.cli.compat.interface_meter import InterfaceMeter
from pathgauge.cli.compat.output import udpst_json, udpst_text
from pathgauge.cli.compat.output.udpst_figures import Figures, View
from pathgauge.cli.compat.watch import Watch
from pathgauge.cli.streams import on_exit_signals
from pathgauge.net.background import Background
from pathgauge.net.capacity.measure import measure
from pathgauge.protocols.udpstp.client.connection import ClientConnection
from pathgauge.protocols.udpstp.connection import Connection

_SILENCES = ("no_answer", "port_closed", "unreachable", "data_port_blocked")


class _Client(Watch):
    def __init__(self, flags: Flags) -> None:
        assert flags.direction
        super().__init__(flags, Console(click.echo), self._note)
        self._direction = flags.direction
        self._view = View(
            loss_ratio=flags.shows_loss_ratio,
            interface=flags.interface,
            maximum_by_interface=flags.maximum_by_interface,
            first_mode_count=flags.first_mode_count,
            summary_only=flags.summary_only,
            prefix="[0]" if flags.verbose else "",
        )
        self._machines: list[ClientConnection] = []  # of every attempt
        self._started_id = 0
        self._inputs: dict[str, Any] | None = None
        self._started_at = datetime.now(UTC)
        self._live = Figures(self._view, self._started_at, flags.sub_interval_ms)
        self._interface_mbps: dict[int, float] = {}
        self._messages: list[str] = []
        self._stop = threading.Event()
        self._request = client_request(flags, self, self._on_progress, self._stop)

    def _note(self, message: str) -> None:
        self._messages.append(printable(message))
        if not self._flags.json_format:
            click.echo(self._messages[-1])

    def on_open(self, machine: Connection) -> None:
        assert isinstance(machine, ClientConnection)
        self._machines.append(machine)

    def _started(self) -> list[ClientConnection]:
        return [each for each in self._machines if each.setup_request.test_id == self._started_id]

    def on_start(self, machine: Connection) -> None:
        assert isinstance(machine, ClientConnection)
        self._started_id = machine.setup_request.test_id
        if self._inputs is not None:
            return
        self._inputs = described(self._flags, machine, self._started())
        self._started_at = to_datetime(machine.record.started_wall_ns or 0)
        if self.meter:
            self.meter.start()
        if not self._flags.json_format:
            is_auto = self._flags.index is None
            heading = udpst_text.heading(self._view, self._direction, self._inputs, is_auto)
            self._console.say(heading)

    def _on_progress(self, progress: CapacityProgress) -> None:
        done = progress.sub_interval
        self._interface_mbps[done.number] = mbps = self.meter.sample_mbps() if self.meter else 0.0
        if not self._flags.json_format and not self._flags.summary_only:
            self._console.say(udpst_text.sub_interval(self._view, self._live.add(done, mbps)))

    async def _measure(self) -> CapacityResult:
        try:
            return (await measure(self._request)).results[0]
        finally:
            self._console.finish()

    def _run_test(self) -> CapacityResult:
        flags = self._flags
        if flags.interface:
            self.meter = InterfaceMeter(flags.interface, self._direction, flags.sub_interval_ms)
        on_exit_signals(self._stop.set, "SIGQUIT")
        test = Background(self._measure())
        try:
            self._console.work()
            return test.result()
        finally:
            test.cancel()  # if the output broke, the load ends too

    def _code_of_failure(self, failure: Failure) -> int:
        failed = (each for each in self._machines if each.failure == failure)
        code = exit_codes.of_test(failure, next(failed, None))
        self._note(udpst_text.error_line(exit_codes.in_udpst_terms(failure)))
        if exit_codes.SETUP_REFUSED <= code <= exit_codes.NO_CONNECTION:
            needed = self._flags.min_connections
            self._note(f"ERROR: Fewer than {needed} connection(s) ran the test")
        return code

    def _code_of_success(self) -> int:
        code = self.warning_code
        for machine in self._started():
            if machine.failure and not machine.role:
                self._note(f"WARNING: {exit_codes.in_udpst_terms(machine.failure).message}")
                if machine.failure.code in _SILENCES:
                    code = code or exit_codes.SERVER_SILENT
        return code

    def run(self) -> int:
        flags, figures = self._flags, None
        if not flags.json_format:
            click.echo(udpst_text.banner(flags))
        try:
            result = self._run_test()
        except MeasurementError as error:
            code = self._code_of_failure(error.failure)
        except PathgaugeError as error:
            self._note(udpst_text.error_line(error.failure))
            code = exit_codes.START_UP
        else:
            code = self._code_of_success()
            figures = Figures.of_result(self._view, result, self._interface_mbps)
            for line in udpst_text.cautions(result):
                click.echo(line, err=True)
        if flags.json_format:
            code = exit_codes.OTHER if code == exit_codes.START_UP else code  # as udpst does
            outcome = udpst_json.Completion(
                code, self._messages, self._started_at, datetime.now(UTC)
            )
            click.echo(udpst_json.document(flags.json_format, self._inputs, figures, outcome))
        elif figures:
            click.echo("\n".join(udpst_text.summary(self._direction, figures)))
        return code


def run_client(flags: Flags) -> int:
    return _Client(flags).run()
