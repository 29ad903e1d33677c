"""What a load sender is told, and what it reports. Both engines and the protocol use these."""

from typing import NamedTuple

from msgspec import Struct

from pathgauge.base.units import NS_PER_MS

LOAD_HEADER_BYTES = 32
SLOT_NS = 50 * NS_PER_MS  # RFC 9097 §7.2, st

# IP and UDP headers together.
IPV4_HEADER_BYTES = 28
IPV6_HEADER_BYTES = 48

# The largest IP packets that the Setup modifiers permit (RFC 9946 §6.1).
DEFAULT_PACKET_BYTES = 1250
TRADITIONAL_PACKET_BYTES = 1500
JUMBO_PACKET_BYTES = 9000
# For a path that drops larger ones: under any tunnel's MTU, and what every IPv4 host takes.
FALLBACK_PACKET_BYTES = (1000, 576)


class Stream(NamedTuple):
    """Evenly spaced datagrams of one size."""

    payload_bytes: int
    datagrams_per_s: float


def stream_of(mbps: float, packet_bytes: int, header_bytes: int) -> Stream:
    return Stream(packet_bytes - header_bytes, mbps * 125_000 / packet_bytes)


class SenderConfig(Struct, frozen=True):
    header_bytes: int
    wall_offset_ns: int
    checksum: bool = False
    random_payload: bool = False
    first_sequence: int = 1


class Steering(Struct, frozen=True, gc=False):
    streams: tuple[Stream, ...]  # at most three
    until_ns: int  # the engine stops for good at this time, unless steered again before it
    echo_ns: int = 0  # the newest Status PDU's send time, and when it arrived
    echo_arrival_ns: int = 0
    status_gaps: int = 0
    stop: bool = False
    rx_stopped: bool = False


class SenderReading(Struct, frozen=True):
    first_slot: int
    slots: list[tuple[int, int]]  # IP bytes sent, and due but never sent, in each finished slot
    datagrams: int
    ip_bytes: int
    stop_datagrams: int
    refused_sends: int  # the socket or the interface was full
    oversize_sends: int  # the datagram exceeded the path MTU
    expired: bool
