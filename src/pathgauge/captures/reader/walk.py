"""What the layers of one frame share. Each checks a length before it reads, and calls the next."""

from collections.abc import Callable
from typing import NamedTuple

from pathgauge.captures.reader.rows import Batch, Content

MAX_DEPTH = 16  # EtherTypes and IP headers in one frame; a mirrored tunnel has about eight


class Walk(NamedTuple):
    batch: Batch
    wants_tcp: bool  # or else RTP, RTCP and text
    time_ns: int
    missing_bytes: int  # that the snap length cut off
    is_big_endian: bool  # the file
    depth: int = 0

    def deeper(self) -> "Walk":
        return Walk(*self[:-1], self.depth + 1)


Layer = Callable[[Walk, bytes], Content]


def be16(data: bytes, at: int = 0) -> int:
    return data[at] << 8 | data[at + 1]


def be32(data: bytes, at: int = 0) -> int:
    return int.from_bytes(data[at : at + 4])


def padded(size_bytes: int, unit_bytes: int = 4) -> int:
    return size_bytes + -size_bytes % unit_bytes
