"""The 32-byte header of a Load PDU (RFC 9946 §8.1)."""

import struct

from pathgauge.base.checksum import internet_checksum
from pathgauge.base.units import NS_PER_MS, NS_PER_S
from pathgauge.metrics.capacity.load import SenderConfig, Steering

HEADER = struct.Struct("!HBBIHH4IHH")
LOAD_PDU_ID = 0xBEEF
ACTION_STOP2 = 2


def pack_header(
    config: SenderConfig, steering: Steering, sequence: int, length: int, now_ns: int
) -> bytes:
    held_ms = (now_ns - steering.echo_arrival_ns + NS_PER_MS // 2) // NS_PER_MS
    header = HEADER.pack(
        LOAD_PDU_ID,
        ACTION_STOP2 if steering.stop else 0,
        steering.rx_stopped,
        sequence & 0xFFFFFFFF,
        length,
        steering.status_gaps,
        *divmod(steering.echo_ns, NS_PER_S),
        *divmod(now_ns + config.wall_offset_ns, NS_PER_S),
        min(max(held_ms, 0), 0xFFFF) if steering.echo_ns else 0,
        0,
    )
    return header[:-2] + internet_checksum(header).to_bytes(2) if config.checksum else header
