"""The two probes that come back unchanged: the draft's 16 bytes, and ICMP echo."""

import struct
from random import Random

from pathgauge.base.checksum import internet_checksum
from pathgauge.metrics.probes.ntp import to_ntp
from pathgauge.metrics.probes.probing import Reply

ECHO = struct.Struct("!QQ")  # the draft's §4.2.2: a sequence number and an NTP timestamp
_ICMP = struct.Struct("!BBHHH")


class EchoCodec:
    def request(self, sequence: int, wall_ns: int) -> tuple[int, bytes]:
        datagram = ECHO.pack(sequence, to_ntp(wall_ns))
        return int.from_bytes(datagram), datagram

    def reply(self, datagram: bytes, wall_ns: int) -> Reply | None:
        return Reply(int.from_bytes(datagram)) if len(datagram) == ECHO.size else None


class IcmpCodec:
    """RFC 8912 §9.2.2. The payload is random, and the same all through a test."""

    def __init__(
        self, payload_bytes: int, rng: Random, is_ipv6: bool, identifier: int, is_raw: bool
    ) -> None:
        self._payload = rng.randbytes(payload_bytes)
        self._request_type, self._reply_type = (128, 129) if is_ipv6 else (8, 0)
        self._identifier = identifier
        self._has_ip_header = is_raw and not is_ipv6

    def request(self, sequence: int, wall_ns: int) -> tuple[int, bytes]:
        fields = self._identifier, sequence & 0xFFFF
        blank = _ICMP.pack(self._request_type, 0, 0, *fields) + self._payload
        checksum = internet_checksum(blank + bytes(len(blank) % 2))  # the kernel redoes IPv6's
        return fields[1], _ICMP.pack(self._request_type, 0, checksum, *fields) + self._payload

    def reply(self, datagram: bytes, wall_ns: int) -> Reply | None:
        if self._has_ip_header and datagram:
            datagram = datagram[4 * (datagram[0] & 0x0F) :]
        if len(datagram) < _ICMP.size or datagram[_ICMP.size :] != self._payload:
            return None
        kind, code, _, identifier, sequence = _ICMP.unpack_from(datagram)
        is_ours = (kind, code, identifier) == (self._reply_type, 0, self._identifier)
        return Reply(sequence) if is_ours else None
