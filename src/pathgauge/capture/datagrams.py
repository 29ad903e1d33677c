"""The UDP datagram in a frame.

dpkt decodes IPv4 and UDP. Its link layers stop at a second 802.1ad tag, and its IPv6 finds a
fragment header only if that is the sole extension, so those are walked here.
"""

from ipaddress import ip_address
from typing import NamedTuple

# By link type: where the EtherType is, and where the header ends.
_TYPED_LINKS = {1: (12, 14), 113: (14, 16), 276: (0, 20)}  # Ethernet, Linux cooked v1 and v2
# BSD loopback, whose family numbers vary by system, and raw IP: where the packet starts.
_BARE_LINKS = {0: 4, 108: 4, 12: 0, 14: 0, 101: 0, 228: 0, 229: 0}
LINK_TYPES = _TYPED_LINKS.keys() | _BARE_LINKS.keys()

_VLAN_TAGS = (0x8100, 0x88A8, 0x9100)
_IP = (0x0800, 0x86DD)
_UDP, _FRAGMENT, _AUTHENTICATION = 17, 44, 51
_EXTENSIONS = (0, 43, _FRAGMENT, _AUTHENTICATION, 60)

Endpoint = tuple[bytes, int]


class TooShort(Exception):
    """The frame ends before it shows a whole UDP header, or that it has none."""


class Datagram(NamedTuple):
    source: Endpoint
    destination: Endpoint
    payload: bytes  # as much as was captured
    payload_bytes: int  # as sent
    is_fragment: bool


def endpoint_text(endpoint: Endpoint) -> str:
    address, port = ip_address(endpoint[0]), endpoint[1]
    return f"{address}:{port}" if address.version == 4 else f"[{address}]:{port}"


def _ip_packet(link_type: int, frame: bytes) -> bytes | None:
    if link_type in _BARE_LINKS:
        return frame[_BARE_LINKS[link_type] :]
    type_at, end = _TYPED_LINKS[link_type]
    while (ether_type := frame[type_at] << 8 | frame[type_at + 1]) in _VLAN_TAGS:
        type_at, end = end + 2, end + 4
    return frame[end:] if ether_type in _IP else None


def _after_ipv6(packet: bytes) -> tuple[bytes, bool] | None:
    """The UDP part, and whether more fragments follow (RFC 8200 §4)."""
    kind, at, is_fragment = packet[6], 40, False
    while kind in _EXTENSIONS:
        if kind == _FRAGMENT:
            if packet[at + 2] or packet[at + 3] & 0xF8:
                return None
            is_fragment, size_bytes = bool(packet[at + 3] & 1), 8
        else:
            size_bytes = 8 + packet[at + 1] * (4 if kind == _AUTHENTICATION else 8)
        kind, at = packet[at], at + size_bytes
    return (packet[at:], is_fragment) if kind == _UDP else None


class Decoder:
    def __init__(self) -> None:
        import dpkt  # late: it loads every protocol that it knows

        self._ipv4, self._udp, self._unpack_error = dpkt.ip.IP, dpkt.udp.UDP, dpkt.UnpackError

    def datagram(self, link_type: int, frame: bytes) -> Datagram | None:
        """None for other protocols, and for fragments after the first."""
        try:
            packet = _ip_packet(link_type, frame)
            if packet is None:
                return None
            if packet[0] >> 4 == 4 and packet[9] == _UDP:
                ip = self._ipv4(packet)
                if ip.offset:
                    return None
                source, destination, udp, is_fragment = ip.src, ip.dst, ip.data, bool(ip.mf)
            elif packet[0] >> 4 == 6 and (found := _after_ipv6(packet)):
                source, destination, (udp, is_fragment) = packet[8:24], packet[24:40], found
            else:
                return None
            if isinstance(udp, bytes):
                udp = self._udp(udp)
        except (IndexError, self._unpack_error):
            raise TooShort from None
        size_bytes = max(0, udp.ulen - 8)
        payload = udp.data[:size_bytes]
        return Datagram(
            (source, udp.sport), (destination, udp.dport), payload, size_bytes, is_fragment
        )
