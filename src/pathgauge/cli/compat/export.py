"""-O: one connection's received datagrams as CSV."""

import io
import re
import time
from collections.abc import Callable

from pathgauge.base.files import write_whole
from pathgauge.base.units import NS_PER_MS, NS_PER_S, NS_PER_US
from pathgauge.cli.compat.flags import Flags
from pathgauge.engine.rows import Row, Rows
from pathgauge.host.addresses import split_target
from pathgauge.protocols.udpstp.connection import Connection

_HEADING = (
    "SeqNo,PayLoad,ECNValue,SrcTxTime,DstRxTime,OWD,IntfMbps,IntfMbpsAlt,"
    "RTTTxTime,RTTRxTime,RTTRespDelay,RTT,StatusLoss\n"
)


def file_name(flags: Flags, machine: Connection) -> str:
    """With strftime's % codes and udpst's # codes filled in."""
    setup, record = machine.setup_request, machine.record
    client, server = split_target(record.client, 0), split_target(record.server, 0)
    if flags.direction:
        local, remote = client, (server[0], getattr(machine, "test_port", 0))
    else:
        local, remote = server, client
    hosts = flags.hosts or [("InAddrAny", flags.port)]
    host, port = hosts[setup.connection_index % len(hosts)]
    values = {
        "i": setup.connection_index,
        "c": setup.connection_count,
        "I": setup.test_id,
        "l": local[0],
        "r": remote[0],
        "s": remote[1],
        "d": local[1],
        "M": "C" if flags.direction else "S",
        "D": "D" if flags.direction else "U",
        "H": host,
        "p": port,
        "E": flags.interface or "",
    }
    dated = time.strftime(flags.export_name or "")
    return re.sub("#(.)", lambda code: str(values.get(code[1], code[0])), dated)


def _seconds(wall_ns: int) -> str:
    return f"{wall_ns // NS_PER_S}.{wall_ns % NS_PER_S // NS_PER_US:06}"


def _line(row: Row, interface_rates: str) -> str:
    arrival = _seconds(row.arrival_ns)
    round_trip = ",,,,"
    if row.echo_ns:
        rtt_ms = max(0, round((row.arrival_ns - row.echo_ns) / NS_PER_MS) - row.held_ms)
        round_trip = f"{_seconds(row.echo_ns)},{arrival},{row.held_ms},{rtt_ms},{row.status_gaps}"
    ecn = "" if row.traffic_class < 0 else row.traffic_class & 3
    return (
        f"{row.sequence},{row.payload_bytes},{ecn},{_seconds(row.sent_ns)},{arrival},"
        f"{round((row.arrival_ns - row.sent_ns) / NS_PER_MS)},{interface_rates},{round_trip}\n"
    )


class Export:
    """For the main thread. As in udpst, a file that cannot be written does not end the test."""

    def __init__(self, name: str, complain: Callable[[str], None]) -> None:
        self._name = name
        self._complain = complain
        self._file: io.FileIO | None = None

    def open(self) -> None:
        try:
            self._file = io.FileIO(self._name, "w")
            write_whole(self._file, _HEADING.encode())
        except OSError as error:
            self._fail(error)

    def write(self, rows: Rows, interface_mbps: float, reverse_mbps: float) -> None:
        rates = f"{interface_mbps:.2f},{reverse_mbps:.2f}"
        try:
            if self._file:
                write_whole(self._file, "".join(_line(e, rates) for e in rows.unpack()).encode())
        except OSError as error:
            self._fail(error)

    def close(self, dropped: int = 0) -> None:
        file, self._file = self._file, None
        try:
            if file:
                file.close()
        except OSError as error:
            self._fail(error)
        if dropped:
            self._complain(
                f"WARNING: {self._name} lacks {dropped} rows, which came faster than they could be "
                "written. Those gaps are not loss. Lower the rate, or leave out the + of -O."
            )

    def _fail(self, error: OSError) -> None:
        self.close()
        self._complain(f"ERROR: Cannot write {self._name!r}: {error.strerror}. Check -O.")
