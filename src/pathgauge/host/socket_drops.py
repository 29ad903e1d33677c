"""Why this host's sockets drop datagrams.

A socket has one counter for every cause. The system's own counters tell an overflow, which is this
host's doing, from a bad checksum, which is the path's.
"""

import socket
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

_FOLDER = Path("/proc/thread-self/net")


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
    """The shares of each cause since this was made, among all UDP sockets of a family."""

    def __init__(self, family: int) -> None:
        self._family = family
        self._before = _read_errors(family)

    def split(self, *drops: int) -> list[tuple[int, int]]:
        """Of each count of drops: the overflows, and the bad checksums."""
        now = _read_errors(self._family) if any(drops) else None
        if not now or not self._before or now.total <= self._before.total:
            return [(count, 0) for count in drops]
        total, overflows, bad = (new - old for new, old in zip(now, self._before, strict=True))
        # One overflow can drop a whole batch, so any doubt goes against this host.
        return [
            (-(-count * min(overflows, total) // total), count * bad // total) for count in drops
        ]
