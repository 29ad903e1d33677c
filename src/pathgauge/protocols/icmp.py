"""The probes of a trace, and the ICMP messages that answer them (RFC 792, RFC 4443, RFC 4884)."""

import struct
from ipaddress import ip_address
from typing import Literal, NamedTuple

from pathgauge.base.checksum import internet_checksum
from pathgauge.metrics.trace.samples import Answer, AnswerKind

TRACE_PORT = 33_434  # IANA's port for traceroute, on which nothing should listen
Unusable = Literal["cut_short", "foreign"]

# A run's token, the serial number, and its complement. That keeps the checksum constant, by which
# some routers choose the path of ICMP.
_TAG = struct.Struct("!4sHH")
_ECHO = struct.Struct("!BBHHH")  # type, code, checksum, identifier and sequence number
_HEADER_BYTES = 8  # of UDP, and of ICMP
_IPV4_BYTES, _IPV6_BYTES = 20, 40
_UDP, _ICMP, _ICMPV6 = 17, 1, 58
_LEAST_QUOTE_BYTES = 128  # before an extension (RFC 4884 §5.1)
_EXTENSION_VERSION, _MPLS_CLASS = 2, 1


class Notice(NamedTuple):
    """An ICMP message, whichever way the system delivered it."""

    type: int
    code: int
    sender: str
    quote: bytes  # from the probe's UDP payload or ICMP header on
    arrived_s: float
    hop_limit: int | None = None
    mtu_bytes: int | None = None
    quoted_class: int | None = None


class ProbeCodec:
    """One flow to one target. `port` is this end's UDP port, or the identifier of its echoes."""

    def __init__(self, target: str, is_echo: bool, port: int, token: bytes) -> None:
        self._target = ip_address(target.partition("%")[0])
        self._is_ipv6, self._is_echo = self._target.version == 6, is_echo
        self._port, self._token = port, token
        self._request_type, self._reply_type = (128, 129) if self._is_ipv6 else (8, 0)
        self.header_bytes = (_IPV6_BYTES if self._is_ipv6 else _IPV4_BYTES) + _HEADER_BYTES

    def probe(self, serial: int, packet_bytes: int = 0) -> bytes:
        """What to send. It is padded to make an IP packet of that size."""
        tag = _TAG.pack(self._token, 0 if self._is_echo else serial, ~serial & 0xFFFF)
        payload = tag.ljust(packet_bytes - self.header_bytes, b"\0")
        if not self._is_echo:
            return payload
        blank = _ECHO.pack(self._request_type, 0, 0, self._port, serial) + payload
        checksum = internet_checksum(blank + bytes(len(blank) % 2))  # the kernel redoes IPv6's
        return _ECHO.pack(self._request_type, 0, checksum, self._port, serial) + payload

    def _kind(self, notice: Notice) -> AnswerKind | None:
        unreachable, expired, closed_port = (1, 3, 4) if self._is_ipv6 else (3, 11, 3)
        if notice.type == self._reply_type and self._is_echo:
            return "arrived"
        if (notice.type, notice.code) == (expired, 0):
            return "expired"
        if (notice.type, notice.code) == ((2, 0) if self._is_ipv6 else (3, 4)):
            return "too_big"
        if notice.type != unreachable:
            return None
        # A target may also refuse by its firewall. A firewall on the way may claim a closed port.
        is_closed = notice.code == closed_port
        return "arrived" if is_closed or self._is_from_target(notice) else "unreachable"

    def _is_from_target(self, notice: Notice) -> bool:
        return ip_address(notice.sender.partition("%")[0]) == self._target

    def answer(self, notice: Notice) -> Answer | Unusable:
        if (kind := self._kind(notice)) is None:
            return "foreign"
        quote, serial = notice.quote, None
        if self._is_echo:
            if len(quote) < _ECHO.size:
                return "cut_short"
            *_, identifier, serial = _ECHO.unpack_from(quote)
            quote = quote[_ECHO.size :]
            if identifier != self._port or not self._token.startswith(quote[: len(self._token)]):
                return "foreign"
        elif quote:
            if len(quote) < _TAG.size:
                return "cut_short"
            token, serial, complement = _TAG.unpack_from(quote)
            if token != self._token or serial ^ complement != 0xFFFF:
                return "foreign"
        return Answer(
            kind=kind,
            address=notice.sender,
            serial=serial,
            arrived_s=notice.arrived_s,
            hop_limit=notice.hop_limit,
            has_label=_has_label(quote[_LEAST_QUOTE_BYTES - self.header_bytes :]),
            quoted_class=notice.quoted_class,
            mtu_bytes=notice.mtu_bytes if kind == "too_big" else None,
            is_from_target=self._is_from_target(notice),
        )

    def notice(
        self, packet: bytes, sender: str, arrived_s: float, has_ip_header: bool
    ) -> Notice | Unusable:
        """From a whole message, as a raw socket delivers it. Such a socket gets everyone's."""
        hop_limit = None
        if has_ip_header and len(packet) >= _IPV4_BYTES:
            hop_limit, packet = packet[8], packet[4 * (packet[0] & 0x0F) :]
        if len(packet) < _HEADER_BYTES:
            return "cut_short"
        kind, code, quoted = packet[0], packet[1], packet[_HEADER_BYTES:]
        if kind == self._reply_type:
            return Notice(kind, code, sender, packet, arrived_s, hop_limit)
        if kind not in ((1, 2, 3) if self._is_ipv6 else (3, 11)):
            return "foreign"
        if len(quoted) < self.header_bytes:
            return "cut_short"
        if self._is_ipv6:
            quoted_class, protocol = int.from_bytes(quoted[:2]) >> 4 & 0xFF, quoted[6]
            target, inner = quoted[24:_IPV6_BYTES], quoted[_IPV6_BYTES:]
        else:
            quoted_class, protocol = quoted[1], quoted[9]
            target, inner = quoted[16:_IPV4_BYTES], quoted[4 * (quoted[0] & 0x0F) :]
        wanted = (_ICMPV6 if self._is_ipv6 else _ICMP) if self._is_echo else _UDP
        is_our_port = self._is_echo or int.from_bytes(inner[:2]) == self._port
        if protocol != wanted or target != self._target.packed or not is_our_port:
            return "foreign"
        mtu_bytes = int.from_bytes(packet[4 if self._is_ipv6 else 6 : _HEADER_BYTES])
        quote = inner if self._is_echo else inner[_HEADER_BYTES:]
        return Notice(kind, code, sender, quote, arrived_s, hop_limit, mtu_bytes, quoted_class)


def _has_label(extension: bytes) -> bool:
    """RFC 4884 §7: a header of four bytes, and then objects that each begin with length and class."""
    if len(extension) < 8 or extension[0] >> 4 != _EXTENSION_VERSION:
        return False
    at = 4
    while at + 4 <= len(extension):
        if extension[at + 2] == _MPLS_CLASS:
            return True
        at += max(4, int.from_bytes(extension[at : at + 2]))
    return False
