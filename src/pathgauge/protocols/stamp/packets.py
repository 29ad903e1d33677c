"""STAMP's layouts (RFC 8762 §4.2, §4.3; RFC 8972), its error estimate, and its HMAC."""

import hmac
import struct
from functools import lru_cache
from typing import NamedTuple

from pathgauge.base.units import NS_PER_S, ClockState
from pathgauge.metrics.probes.ntp import from_ntp, to_ntp

_MAX_KEYS = 256  # as many as there are key ids
STAMP_PORT = 862
MAX_PAYLOAD_BYTES = 8952  # a jumbo frame over IPv6
TLV = struct.Struct("!BBH")  # flags, type, length
UNRECOGNISED, MALFORMED, EXTRA_PADDING = 0x80, 0x40, 1
SIGNED_BYTES = 96
_SYNCHRONISED, _PTP = 0x8000, 0x4000
# A packet that carries our own timestamp from within this time is our reply coming back. This is
# longer than any real round trip, and too short for random padding to match often.
_LOOP_WINDOW_S = 120
# UDP services that may answer anything, from echo and chargen to DNS, NTP and SNMP. No probe comes
# from their ports, and a reply to a forged one could start a loop.
SERVICE_PORTS = frozenset(
    (0, 7, 11, 13, 17, 19, 37, 53, 69, 111, 123, 137, 161, 389, 464, 500, 520)
)
_TAI_AHEAD_S = 37  # of UTC, since 2017


class Layout(NamedTuple):
    base_bytes: int
    request: struct.Struct  # sequence, timestamp, error estimate, SSID
    reply: struct.Struct  # the same, T2, then the request's first three, and the hop limit
    timestamp_at: int
    reflected_seconds: struct.Struct  # those of T2 and of the echoed T1, were it a reply


OPEN = Layout(
    44, struct.Struct("!IQHH28x"), struct.Struct("!IQHHQIQH2xB3x"), 4, struct.Struct("!16xI8xI")
)
AUTHENTICATED = Layout(
    112,
    struct.Struct("!I12xQHH68x"),
    struct.Struct("!I12xQHH4xQ8xI12xQH6xB15x"),
    16,
    struct.Struct("!32xI28xI"),
)


def is_own_reply(layout: Layout, packet: bytes | bytearray, wall_ns: int) -> bool:
    """A probe has zeros or random padding where a reply has timestamps."""
    now_s = to_ntp(wall_ns) >> 32
    seconds = layout.reflected_seconds.unpack_from(packet)
    return any(each and (now_s - each + 1) % 2**32 <= _LOOP_WINDOW_S for each in seconds)


@lru_cache(maxsize=_MAX_KEYS)
def _keyed_hmac(secret: bytes) -> hmac.HMAC:
    """Copying this is faster than setting the key up for each packet."""
    return hmac.new(secret, digestmod="sha256")


def digest(secret: bytes, text: bytes | bytearray) -> bytes:
    """§4.4: HMAC-SHA-256, cut to 128 bits."""
    context = _keyed_hmac(secret).copy()
    context.update(text)
    return context.digest()[:16]


def signature(secret: bytes, packet: bytes | bytearray) -> bytes:
    return digest(secret, packet[:SIGNED_BYTES])


def prepare_key(secret: bytes) -> None:
    """Set the key up now, and not within a probe's round trip."""
    _keyed_hmac(secret)


def is_authentic(secret: bytes, packet: bytes) -> bool:
    claimed = packet[SIGNED_BYTES : AUTHENTICATED.base_bytes]
    return hmac.compare_digest(claimed, signature(secret, packet))


def error_estimate(clock: ClockState) -> int:
    """RFC 4656 §4.1.2: multiplier * 2**(scale - 32) s, rounded up. The multiplier is never 0."""
    units = max(1, -((-clock.error_ns << 32) // NS_PER_S))
    scale = next(shift for shift in range(64) if -(-units >> shift) <= 0xFF)
    flags = _SYNCHRONISED if clock.synchronised else 0
    return flags | scale << 8 | -(-units >> scale)


def synchronised_error_ns(estimate: int) -> int | None:
    if not estimate & _SYNCHRONISED or not estimate & 0xFF:
        return None
    return ((estimate & 0xFF) * NS_PER_S << (estimate >> 8 & 0x3F)) >> 32


def to_wall_ns(timestamp: int, estimate: int, near_ns: int) -> int:
    """The estimate's Z bit says which format the timestamp has."""
    if not estimate & _PTP:
        return from_ntp(timestamp, near_ns)
    return ((timestamp >> 32) - _TAI_AHEAD_S) * NS_PER_S + (timestamp & 0xFFFFFFFF)
