"""The RTP header (RFC 3550 §5.1). dpkt's takes the header extension for payload."""

from struct import Struct
from typing import NamedTuple

from pathgauge.capture.datagrams import Datagram

HEADER = Struct("!BBHII")
_RTCP_TYPES = range(64, 96)  # RFC 5761 §4


class Packet(NamedTuple):
    arrival_ns: int
    ssrc: int
    sequence: int
    timestamp: int
    payload_type: int
    payload_bytes: int
    is_fragment: bool


def sequence_step(later: int, earlier: int) -> int:
    return (later - earlier + 0x8000) % 0x1_0000 - 0x8000


def timestamp_step(later: int, earlier: int) -> int:
    return (later - earlier + 0x8000_0000) % 0x1_0000_0000 - 0x8000_0000


def parse(arrival_ns: int, datagram: Datagram) -> Packet | None:
    """The packet, if it could be RTP. Only a run of them shows that it is."""
    data = datagram.payload
    if len(data) < HEADER.size:
        return None
    first, second, sequence, timestamp, ssrc = HEADER.unpack_from(data)
    payload_type, header_bytes = second & 0x7F, HEADER.size + 4 * (first & 0x0F)
    if first & 0x10:
        header_bytes += 4 + 4 * int.from_bytes(data[header_bytes + 2 : header_bytes + 4])
    payload_bytes = datagram.payload_bytes - header_bytes
    if first >> 6 != 2 or payload_type in _RTCP_TYPES or payload_bytes < 0:
        return None
    return Packet(
        arrival_ns, ssrc, sequence, timestamp, payload_type, payload_bytes, datagram.is_fragment
    )
