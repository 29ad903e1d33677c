"""Follows each connection to report what udpst does: warnings, -v, -D, -e and -O."""

import socket
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from pathgauge.base.units import NS_PER_US, to_mbps
from pathgauge.cli.compat import exit_codes
from pathgauge.cli.compat.console import Console
from pathgauge.cli.compat.export import Export, file_name
from pathgauge.cli.compat.flags import Flags
from pathgauge.cli.compat.interface_meter import InterfaceMeter
from pathgauge.engine.rows import Rows
from pathgauge.host.sockets import set_buffers
from pathgauge.metrics.capacity.counts import RowChoice
from pathgauge.protocols.udpstp.connection import Connection, State
from pathgauge.protocols.udpstp.load.receiver import LoadReceiver
from pathgauge.protocols.udpstp.load.role import Role
from pathgauge.protocols.udpstp.messages import Status

_MAX_UNWRITTEN_ROWS = 200_000  # about 13 MB; this bounds the memory used while the disk is slow
_WARNINGS = {
    exit_codes.LOCAL_STATUS_LOST: "LOCAL WARNING: Status PDUs were lost on the way here",
    exit_codes.REMOTE_STATUS_LOST: "REMOTE WARNING: Status PDUs were lost on the way to the peer",
    exit_codes.LOCAL_TRAFFIC_STOPPED: "LOCAL WARNING: Traffic from the peer stopped",
    exit_codes.REMOTE_TRAFFIC_STOPPED: "REMOTE WARNING: For a while the peer heard nothing",
    exit_codes.LOCAL_BLEACHING: "LOCAL WARNING: ECN bleaching on the way here",
    exit_codes.REMOTE_BLEACHING: "REMOTE WARNING: ECN bleaching on the way to the peer",
}


@dataclass
class _Seen:
    number: int
    started: bool = False
    status_number: int = 0
    warned: set[int] = field(default_factory=set)
    export: Export | None = None
    dropped_rows: int = 0


class Watch:
    """The core's hooks. `complain` is called on the main thread, with a warning or an error."""

    def __init__(self, flags: Flags, console: Console, complain: Callable[[str], None]) -> None:
        self._flags = flags
        self._console = console
        self._complain = complain
        self._seen: dict[Connection, _Seen] = {}
        self._count = 0
        self._posted_rows = self._written_rows = 0  # one counter for each thread
        exports_all = flags.export_name is not None and flags.exports_all
        self.rows: RowChoice = "all" if exports_all else "round_trips"
        self.meter: InterfaceMeter | None = None
        self.warning_code = exit_codes.SUCCESS  # the exit code of the latest warning

    def on_open(self, machine: Connection) -> None:
        """For subclasses: a connection's first event."""

    def on_start(self, machine: Connection) -> None:
        """For subclasses: its data phase begins."""

    def on_socket(self, sock: socket.socket) -> None:
        if self._flags.buffer_bytes is not None:
            set_buffers(sock, self._flags.buffer_bytes)

    def on_change(self, machine: Connection) -> None:
        if machine not in self._seen:
            self._count += 1
            self._seen[machine] = _Seen(self._count)
            self._tell(machine, "Setup request", "sent to", "received from")
            self.on_open(machine)
        if role := machine.role:
            if not self._seen[machine].started:
                self._start(machine, role)
            self._follow(machine, role)
        if machine.state is State.CLOSED:
            self._end(machine)

    def on_rows(self, machine: Connection, rows: Rows) -> None:
        if not (seen := self._seen.get(machine)):
            return
        if rows.has_status_gaps:
            self._warn(machine, exit_codes.REMOTE_STATUS_LOST)
        if not seen.export:
            return
        seen.dropped_rows += rows.dropped
        if self._posted_rows - self._written_rows > _MAX_UNWRITTEN_ROWS:
            seen.dropped_rows += rows.kept
        elif rows.kept:
            self._posted_rows += rows.kept
            rates = (self.meter.mbps, self.meter.reverse_mbps) if self.meter else (0.0, 0.0)
            self._console.post(partial(self._write_rows, seen.export, rows, rates))

    def _write_rows(self, export: Export, rows: Rows, rates_mbps: tuple[float, float]) -> None:
        export.write(rows, *rates_mbps)
        self._written_rows += rows.kept

    def _peer(self, machine: Connection) -> str:
        return machine.record.server if self._flags.direction else machine.record.client

    def _tell(self, machine: Connection, step: str, as_client: str, as_server: str) -> None:
        if self._flags.verbose:
            setup, verb = machine.setup_request, as_client if self._flags.direction else as_server
            self._console.say(
                f"[{self._seen[machine].number}]{step} ({setup.connection_index}.{setup.test_id}) "
                f"{verb} {self._peer(machine)}"
            )

    def _warn(self, machine: Connection, code: int) -> None:
        if code not in (warned := self._seen[machine].warned):
            warned.add(code)
            self.warning_code = code
            peer = f"{'Server' if self._flags.direction else 'Client'} {self._peer(machine)}"
            self._console.post(partial(self._complain, f"{_WARNINGS[code]} [{peer}]"))

    def _start(self, machine: Connection, role: Role) -> None:
        seen = self._seen[machine]
        seen.started = True
        self._tell(machine, "Test activation response", "received from", "sent to")
        if self._flags.export_name is not None and isinstance(role, LoadReceiver):
            seen.export = Export(file_name(self._flags, machine), self._complain)
            self._console.post(seen.export.open)
        self.on_start(machine)

    def _follow(self, machine: Connection, role: Role) -> None:
        seen, status = self._seen[machine], role.latest_status
        receives = isinstance(role, LoadReceiver)
        if status and status.number != seen.status_number:
            if status.number > seen.status_number + 1 and not receives and not status.stop:
                self._warn(machine, exit_codes.LOCAL_STATUS_LOST)
            seen.status_number = status.number
            if self._flags.debug:
                self._console.say(f"[{seen.number}]DEBUG {self._feedback(machine, role, status)}")
        if machine.record.peer_rx_stopped:
            self._warn(machine, exit_codes.REMOTE_TRAFFIC_STOPPED)
        if machine.record.ecn_bleached:
            code = exit_codes.LOCAL_BLEACHING if receives else exit_codes.REMOTE_BLEACHING
            self._warn(machine, code)

    def _feedback(self, machine: Connection, role: Role, status: Status) -> str:
        label, counts = "Loss/OoO/Dup", f"{status.lost}/{status.reordered}/{status.duplicates}"
        if machine.record.settings.ce_threshold:
            label, counts = f"{label}/CE", f"{counts}/{status.ce_marks}"
        mean_ms = round(status.delay_sum_ms / max(status.delay_count, 1))
        rtt_ms = status.round_trip_variation_ms
        figures = (
            f"[{label}: {counts}, OWDVar(ms): {status.delay_min_ms or 0}/{mean_ms}/"
            f"{status.delay_max_ms}, RTTVar(ms): {-1 if rtt_ms is None else rtt_ms}]"
        )
        if not self._flags.direction:
            return f"Rate Adjustment {figures} SRIndex: {role.control.row}"
        ip_bytes = status.payload_bytes + status.datagrams * machine.record.header_bytes
        mbps = to_mbps(ip_bytes, status.duration_us * NS_PER_US)
        return f"Status Feedback {figures} Mbps(L3/IP): {mbps:.2f}"

    def _end(self, machine: Connection) -> None:
        seen = self._seen[machine]
        if machine.failure and machine.failure.code in ("peer_lost", "load_blocked"):
            self._warn(machine, exit_codes.LOCAL_TRAFFIC_STOPPED)
        if self._flags.shows_send_errors and (refused := machine.record.refused_sends):
            line = f"SEND ERROR: The socket or the interface was full {refused} times"
            self._console.post(partial(self._complain, f"[{seen.number}]{line}"))
        if seen.export:
            self._console.post(partial(seen.export.close, seen.dropped_rows))
        if self._flags.verbose:
            self._console.say(f"[{seen.number}]End time reached")
        del self._seen[machine]
