"""Which of this host's interfaces leads to a peer, and what it has carried. Linux only."""

import socket
import struct
import sys
from contextlib import suppress
from ipaddress import ip_address
from pathlib import Path

from pathgauge.base.errors import PathgaugeError
from pathgauge.host import sockets
from pathgauge.host.addresses import Address
from pathgauge.host.system import LINUX
from pathgauge.metrics.capacity.conditions import Carried, Conditions, Medium
from pathgauge.metrics.capacity.settings import Direction

# From rtnetlink(7).
_HEADER, _ROUTE = struct.Struct("=IHHII"), struct.Struct("=BBBBBBBBI")
_ATTRIBUTE, _INDEX = struct.Struct("=HH"), struct.Struct("=I")
_NEW_ROUTE, _GET_ROUTE, _REQUEST = 24, 26, 1
_DESTINATION, _SOURCE, _OUTPUT_INTERFACE, _GATEWAY, _VIA = 1, 2, 4, 5, 18
_LOOPBACK_INDEX = 1
_ANSWER_BYTES = 4096

# Unlike /sys/class/net, this follows the network namespace of the thread that reads it.
_COUNTERS = Path("/proc/thread-self/net/dev")
_COLUMNS: dict[Direction, int] = {"down": 0, "up": 8}

_DEVICES = Path("/sys/class/net")
# Hardware types, from linux/if_arp.h. PPP is in neither list: it may be the line, or a VPN.
_ETHERNET = "1"
_TUNNELS = ("768", "769", "776", "778", "823", "65534")  # IP in IP, SIT, GRE, tun and WireGuard
_ETHERNET_HEADER_BYTES = 14
_CARD_EXTRA_BYTES = 8  # a card may count its checksum and a VLAN tag too. In doubt they are ours.


def _address_attribute(kind: int, address: str) -> bytes:
    packed = ip_address(address.partition("%")[0]).packed
    return _ATTRIBUTE.pack(_ATTRIBUTE.size + len(packed), kind) + packed


def _route(address: Address, source_address: str | None, index: int = 0) -> dict[int, bytes]:
    """The attributes of the kernel's route to the address. There are none if it has no route."""
    bits = 128 if address.family == socket.AF_INET6 else 32
    body = _ROUTE.pack(address.family, bits, bits if source_address else 0, 0, 0, 0, 0, 0, 0)
    body += _address_attribute(_DESTINATION, address.sockaddr[0])
    body += _address_attribute(_SOURCE, source_address) if source_address else b""
    if index:
        body += _ATTRIBUTE.pack(_ATTRIBUTE.size + _INDEX.size, _OUTPUT_INTERFACE)
        body += _INDEX.pack(index)
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE) as kernel:
        kernel.send(_HEADER.pack(_HEADER.size + len(body), _GET_ROUTE, _REQUEST, 1, 0) + body)
        answer = kernel.recv(_ANSWER_BYTES, socket.MSG_DONTWAIT)  # it answers within the send
    if _HEADER.unpack_from(answer)[1] != _NEW_ROUTE:
        return {}
    attributes, at = {}, _HEADER.size + _ROUTE.size
    while at < len(answer):
        length, kind = _ATTRIBUTE.unpack_from(answer, at)
        attributes[kind] = answer[at + _ATTRIBUTE.size : at + length]
        at += max(_ATTRIBUTE.size, length + -length % 4)
    return attributes


def _output_index(route: dict[int, bytes]) -> int:
    return int.from_bytes(route.get(_OUTPUT_INTERFACE, b""), sys.byteorder)


def gateway_towards(
    address: Address, interface: str | None, source_address: str | None
) -> Address | None:
    """The next hop, with port 0. A link-local one has its scope.

    It is None without a route, for a peer on this host's own link, on a point-to-point link that
    names no gateway, and on other systems than Linux.
    """
    if not LINUX:
        return None
    with suppress(OSError, ValueError, struct.error):
        index = socket.if_nametoindex(interface) if interface else 0
        route = _route(address, source_address, index)
        # An IPv4 route may have an IPv6 next hop (RFC 8950), which follows its family's number.
        gateway = ip_address(route.get(_GATEWAY) or route.get(_VIA, b"")[2:])
        if gateway.version == 4:
            return Address(socket.AF_INET, (str(gateway), 0))
        scope = _output_index(route) if gateway.is_link_local else 0
        return Address(socket.AF_INET6, (str(gateway), 0, 0, scope))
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
            index = _output_index(_route(address, source_address)) if LINUX else None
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
            link_bytes, packets = (sum(int(row[at]) for row in rows) for at in (0, 1))
            return Carried(link_bytes - packets * max(map(_header_bytes, interfaces)), packets)
    return None


def _attribute(interface: str, name: str) -> str:
    with suppress(OSError, ValueError):
        return (_DEVICES / interface / name).read_text().strip()
    return ""


def _is_described(interface: str) -> bool:
    """/sys shows the namespace that mounted it, which may not be this thread's."""
    with suppress(OSError):
        return _attribute(interface, "ifindex") == str(socket.if_nametoindex(interface))
    return False


def _header_bytes(interface: str) -> int:
    if not _is_described(interface):
        return _ETHERNET_HEADER_BYTES + _CARD_EXTRA_BYTES
    is_card = (_DEVICES / interface / "device").exists() or bool(_lower_interfaces(interface))
    is_ethernet = _attribute(interface, "type") == _ETHERNET
    return is_ethernet * (_ETHERNET_HEADER_BYTES + is_card * _CARD_EXTRA_BYTES)


def _lower_interfaces(interface: str) -> list[str]:
    """Those under a bridge, a bond or a VLAN."""
    return [each.name.removeprefix("lower_") for each in (_DEVICES / interface).glob("lower_*")]


def _medium(interface: str) -> Medium | None:
    kind, details = _attribute(interface, "type"), set(_attribute(interface, "uevent").split())
    if details & {"DEVTYPE=wlan", "DEVTYPE=wwan"} or (_DEVICES / interface / "wireless").exists():
        return "wireless"
    is_overlay = details & {"DEVTYPE=vxlan", "DEVTYPE=geneve"}
    if kind in _TUNNELS or is_overlay or _attribute(interface, "tun_flags"):
        return "tunnel"
    if media := set(map(_medium, _lower_interfaces(interface))):
        return media.pop() if len(media) == 1 else None
    return "wired" if kind == _ETHERNET else None


def describe_interface(interface: str) -> Conditions:
    if not _is_described(interface):
        return Conditions(interface=interface)
    medium, speed = _medium(interface), _attribute(interface, "speed")
    # A tunnel reports a made-up speed, and a card that does not know its own reports -1.
    link_mbps = float(speed) if medium == "wired" and speed.isdigit() and int(speed) else None
    return Conditions(interface=interface, medium=medium, link_mbps=link_mbps)


def has_link(addresses: list[Address], interface: str | None, source_address: str | None) -> bool:
    """Whether this host has a route to one of the addresses, on an interface with a carrier."""
    for address in addresses:
        with (
            suppress(OSError, PathgaugeError),
            socket.socket(address.family, socket.SOCK_DGRAM) as sock,
        ):
            sockets.bind_interface(sock, interface)
            sockets.bind_source(sock, source_address)
            sock.connect(address.sockaddr)  # this sends nothing
            name = _interface_towards(address, interface, source_address)
            if not name or has_carrier(name):
                return True
    return False


def has_carrier(interface: str) -> bool:
    """An interface whose state cannot be read is taken to have one."""
    if _is_described(interface):
        return _attribute(interface, "operstate") in ("up", "unknown")
    return interface in dict(socket.if_nameindex()).values()
