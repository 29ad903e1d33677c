"""Which of this host's interfaces leads to a peer, and what it has carried. Linux only."""

import socket
import struct
from contextlib import suppress
from ipaddress import ip_address
from pathlib import Path

from msgspec import Struct

from pathgauge.capacity.settings import Direction
from pathgauge.host.addresses import Address
from pathgauge.host.system import LINUX

# From rtnetlink(7).
_HEADER, _ROUTE = struct.Struct("=IHHII"), struct.Struct("=BBBBBBBBI")
_ATTRIBUTE, _INDEX = struct.Struct("=HH"), struct.Struct("=I")
_NEW_ROUTE, _GET_ROUTE, _REQUEST = 24, 26, 1
_DESTINATION, _SOURCE, _OUTPUT_INTERFACE = 1, 2, 4
_LOOPBACK_INDEX = 1
_ANSWER_BYTES = 4096

# Unlike /sys/class/net, this follows the network namespace of the thread that reads it.
_COUNTERS = Path("/proc/thread-self/net/dev")
_COLUMNS: dict[Direction, int] = {"down": 0, "up": 8}


class Carried(Struct, frozen=True):
    """An interface's counters for one direction. The bytes include link-layer headers."""

    link_bytes: int
    packets: int


def _address_attribute(kind: int, address: str) -> bytes:
    packed = ip_address(address.partition("%")[0]).packed
    return _ATTRIBUTE.pack(_ATTRIBUTE.size + len(packed), kind) + packed


def _ask_for_route(address: Address, source_address: str | None) -> bytes:
    bits = 128 if address.family == socket.AF_INET6 else 32
    body = _ROUTE.pack(address.family, bits, bits if source_address else 0, 0, 0, 0, 0, 0, 0)
    body += _address_attribute(_DESTINATION, address.sockaddr[0])
    body += _address_attribute(_SOURCE, source_address) if source_address else b""
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE) as kernel:
        kernel.send(_HEADER.pack(_HEADER.size + len(body), _GET_ROUTE, _REQUEST, 1, 0) + body)
        return kernel.recv(_ANSWER_BYTES, socket.MSG_DONTWAIT)  # it answers within the send


def _output_index(answer: bytes) -> int | None:
    if _HEADER.unpack_from(answer)[1] != _NEW_ROUTE:
        return None
    at = _HEADER.size + _ROUTE.size
    while at < len(answer):
        length, kind = _ATTRIBUTE.unpack_from(answer, at)
        if kind == _OUTPUT_INTERFACE:
            return int(_INDEX.unpack_from(answer, at + _ATTRIBUTE.size)[0])
        at += max(_ATTRIBUTE.size, length + -length % 4)
    return None


def _interface_towards(
    address: Address, interface: str | None, source_address: str | None
) -> str | None:
    with suppress(OSError, ValueError, struct.error):
        if interface:
            index: int | None = socket.if_nametoindex(interface)
        elif address.family == socket.AF_INET6 and address.sockaddr[3]:
            index = address.sockaddr[3]  # the scope of a link-local address
        else:
            index = _output_index(_ask_for_route(address, source_address)) if LINUX else None
        if LINUX and index and index != _LOOPBACK_INDEX:
            return socket.if_indextoname(index)
    return None


def interfaces_towards(
    addresses: list[Address], interface: str | None, source_address: str | None
) -> set[str]:
    """The outgoing interfaces. Local peers and peers with an unknown route add none."""
    return {
        name for each in addresses if (name := _interface_towards(each, interface, source_address))
    }


def read_carried(interfaces: set[str], direction: Direction) -> Carried | None:
    """The sum over the interfaces, or None if any of them cannot be read."""
    with suppress(OSError, ValueError, LookupError):
        lines = (line.rpartition(":") for line in _COUNTERS.read_text(errors="replace").split("\n"))
        table = {name.strip(): counts.split()[_COLUMNS[direction] :] for name, _, counts in lines}
        rows = [table[name] for name in interfaces]
        if rows:
            return Carried(sum(int(row[0]) for row in rows), sum(int(row[1]) for row in rows))
    return None
