"""Why this host's sockets drop datagrams.

A socket has one counter for every cause. The system's own counters separate buffer overflows,
which this host causes, from bad checksums, which the path causes.
"""

import socket
import struct
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from pathgauge.host.system import LINUX, SO

_FOLDER = Path("/proc/thread-self/net")
_MEMINFO = struct.Struct("=32xI")  # up to SK_MEMINFO_DROPS


def drop_count(sock: socket.socket) -> int:
    """All that the socket has dropped so far, or 0 where the system does not say."""
    with suppress(OSError, struct.error):
        if LINUX:
            return int(
                *_MEMINFO.unpack(sock.getsockopt(socket.SOL_SOCKET, SO.meminfo, _MEMINFO.size))
            )
    return 0


class UdpErrors(NamedTuple):
    total: int = 0
    overflows: int = 0
    bad_checksums: int = 0


def _read_errors(family: int) -> UdpErrors | None:
    with suppress(OSError, LookupError, ValueError):
        if family == socket.AF_INET6:
            rows = (line.split() for line in (_FOLDER / "snmp6").read_text().splitlines())
            counts = {name.removeprefix("Udp6"): count for name, count in rows}
        else:
            lines = (_FOLDER / "snmp").read_text().splitlines()
            names, values = (line.split() for line in lines if line.startswith("Udp:"))
            counts = dict(zip(names, values, strict=True))
        overflows = int(counts["RcvbufErrors"]) + int(counts.get("MemErrors", 0))
        return UdpErrors(int(counts["InErrors"]), overflows, int(counts.get("InCsumErrors", 0)))
    return None


class DropCauses:
    """Apportions drops by the system's counters for all UDP sockets of a family, since creation."""

    def __init__(self, family: int) -> None:
        self._family = family
        self._before = _read_errors(family)

    def split(self, *drops: int) -> list[tuple[int, int]]:
        """Split each count of drops into overflows and bad checksums."""
        now = _read_errors(self._family) if any(drops) else None
        if not now or not self._before or now.total <= self._before.total:
            return [(count, 0) for count in drops]
        total, overflows, bad = (new - old for new, old in zip(now, self._before, strict=True))
        # One overflow can drop a whole batch, so overflows are rounded up.
        return [
            (-(-count * min(overflows, total) // total), count * bad // total) for count in drops
        ]
