"""What the reader takes out of a capture's frames. c/walk.h has the same numbers and layouts."""

from enum import IntEnum
from ipaddress import ip_address
from struct import Struct
from typing import NamedTuple

# Arrival in ns, timestamp, sequence number, marker and payload type, and payload size.
RTP_ROW = Struct("=qIHBB")
Rows = bytes | bytearray
MAX_ROW_PAYLOAD_BYTES, ROW_IS_FRAGMENT = 0x7F, 0x80  # both are in the row's last byte
TCP_ROW = Struct("=q9IHHHBBH2x")  # the fields of Segment

# The bits of Segment.traits.
IS_FROM_SECOND = 1  # of the two endpoints in its key
HAS_TIMESTAMPS, HAS_FLOW_LABEL, HAS_EXTENSIONS = 2, 4, 8
FLAGS_SHIFT = 8  # TCP's own flags are above them


class Content(IntEnum):
    """What a frame held, or why it was skipped."""

    RTP = 0  # or other UDP that starts like it
    RTCP = 1
    UDP = 2
    TCP = 3
    FRAGMENT = 4
    OTHER_IP = 5
    ESP = 6
    NOT_IP = 7
    ENCRYPTED_WIFI = 8
    TOO_DEEP = 9
    MALFORMED = 10
    CUT = 11  # by the snap length
    UNKNOWN_LINK = 12
    UNTIMED = 13


class Segment(NamedTuple):
    time_ns: int
    sequence: int
    acknowledged: int
    payload_bytes: int
    ts_value: int
    ts_echo: int
    sack_left: int  # of the first SACK block; equal to its right edge if there is none
    sack_right: int
    next_sack_left: int
    next_sack_right: int
    traits: int
    mss_bytes: int
    ip_id: int
    dscp: int
    hop_limit: int
    window: int  # unscaled


class Piece(NamedTuple):
    """A payload that Python reads: RTCP, or text that may be part of a SIP message."""

    content: int  # RTCP, or the transport of the text
    key: bytes
    time_ns: int
    position: int  # the TCP sequence number, or the offset in the UDP datagram
    sent_bytes: int
    payload: bytes  # as much as was captured


class Batch(NamedTuple):
    """A key is two addresses, two ports and a 32-bit tag: an SSRC, a fragment's id, or zero."""

    rows: dict[bytes, bytearray]
    pieces: list[tuple[int, bytes, int, int, int, bytes]]  # the fields of Piece


class Endpoint(NamedTuple):
    address: bytes
    port: int

    def __str__(self) -> str:
        address = ip_address(self.address)
        return f"{address}:{self.port}" if address.version == 4 else f"[{address}]:{self.port}"


def endpoints_of(key: bytes) -> tuple[Endpoint, Endpoint]:
    half = (len(key) - 8) // 2
    first_port, second_port = int.from_bytes(key[-8:-6]), int.from_bytes(key[-6:-4])
    return Endpoint(key[:half], first_port), Endpoint(key[half:-8], second_port)


def serial_step(later: int, earlier: int) -> int:
    """Between two 32-bit numbers that wrap (RFC 1982)."""
    return (later - earlier + 0x8000_0000) % 0x1_0000_0000 - 0x8000_0000
