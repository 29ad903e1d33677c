"""Frames from a pcap or pcapng file, one at a time.

dpkt's readers are not used: they give times as floats, apply the first interface's resolution and
link type to all, miss a second section, and read whatever length a record claims.
"""

import gzip
import zlib
from collections.abc import Iterator
from io import BufferedIOBase, BufferedReader
from struct import Struct, unpack_from
from struct import error as StructError
from typing import NamedTuple

from pathgauge.units import NS_PER_S

MAX_PACKET_BYTES = 1 << 20
MAX_BLOCK_BYTES = 16 << 20  # pcapng's tables of names and secrets outgrow any packet
MAX_INTERFACES = 4096

_PCAP = {
    b"\xa1\xb2\xc3\xd4": (">", 1000),
    b"\xd4\xc3\xb2\xa1": ("<", 1000),
    b"\xa1\xb2\x3c\x4d": (">", 1),
    b"\x4d\x3c\xb2\xa1": ("<", 1),
}
_SECTION = b"\n\r\r\n"
_SECTION_ORDERS = {b"\x1a\x2b\x3c\x4d": ">", b"\x4d\x3c\x2b\x1a": "<"}
_INTERFACE, _SIMPLE_PACKET = 1, 3
_PACKET_LAYOUTS = {2: "H2xIIII", 6: "IIIII"}  # the obsolete block, and the enhanced one
_RESOLUTION, _OFFSET = 9, 14


class NotACapture(Exception):
    """The argument is the file's first bytes."""


class CutOff(Exception):
    """The file ends inside a record."""


class Damaged(Exception):
    """The argument says how."""


class Frame(NamedTuple):
    time_ns: int | None
    link_type: int
    data: bytes
    is_cut: bool  # by the snap length
    is_coarse: bool = False  # timed in steps of more than 1 ms


class _Interface(NamedTuple):
    link_type: int
    ticks_per_s: int
    offset_s: int


def read_frames(file: BufferedReader) -> Iterator[Frame]:
    source = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
    try:
        magic = source.read(4)
        if magic in _PCAP:
            yield from _pcap(source, *_PCAP[magic])
        elif magic == _SECTION:
            yield from _pcapng(source)
        else:
            raise NotACapture(magic)
    except EOFError:
        raise CutOff from None
    except (gzip.BadGzipFile, zlib.error):
        raise Damaged("its gzip data is corrupt") from None
    except StructError:
        raise Damaged("a block is too short for its fields") from None


def _exactly(source: BufferedIOBase, size_bytes: int) -> bytes:
    data = source.read(size_bytes)
    if len(data) < size_bytes:
        raise CutOff
    return data


def _check_size(size_bytes: int, most_bytes: int) -> None:
    if size_bytes > most_bytes:
        raise Damaged(f"a record claims {size_bytes} bytes, over the limit of {most_bytes}")


def _pcap(source: BufferedIOBase, order: str, tick_ns: int) -> Iterator[Frame]:
    link_type = unpack_from(order + "I", _exactly(source, 20), 16)[0] & 0xFFFF  # the rest: FCS
    header = Struct(order + "IIII")
    while start := source.read(header.size):
        if len(start) < header.size:
            raise CutOff
        seconds, ticks, kept_bytes, wire_bytes = header.unpack(start)
        _check_size(kept_bytes, MAX_PACKET_BYTES)
        if ticks * tick_ns > NS_PER_S or not (kept_bytes or wire_bytes):
            raise Damaged("a record has an impossible time or length")
        data = _exactly(source, kept_bytes)
        yield Frame(seconds * NS_PER_S + ticks * tick_ns, link_type, data, kept_bytes < wire_bytes)


def _blocks(source: BufferedIOBase) -> Iterator[tuple[str, int | None, bytes]]:
    """Byte order, type and body. The type of a section's header is None."""
    order, start = "<", _SECTION
    while start:
        head = start + _exactly(source, 12 - len(start))
        if start == _SECTION:
            if head[8:] not in _SECTION_ORDERS:
                raise Damaged("a section has no byte-order mark")
            order = _SECTION_ORDERS[head[8:]]
        kind, size_bytes = unpack_from(order + "II", head)
        _check_size(size_bytes, MAX_PACKET_BYTES if kind in _PACKET_LAYOUTS else MAX_BLOCK_BYTES)
        if size_bytes < 12 or size_bytes % 4:
            raise Damaged("a block has an impossible length")
        rest = head[8:] + _exactly(source, size_bytes - 12)
        if rest[-4:] != head[4:8]:
            raise Damaged("a block's two lengths differ")
        yield order, None if start == _SECTION else kind, rest[:-4]
        start = source.read(4)


def _interface(order: str, body: bytes) -> _Interface:
    ticks_per_s, offset_s, at = 1_000_000, 0, 8
    while at < len(body):
        code, size_bytes = unpack_from(order + "HH", body, at)
        if code == 0:
            break
        if code == _RESOLUTION:
            (power,) = unpack_from("B", body, at + 4)
            ticks_per_s = (2 if power & 0x80 else 10) ** (power & 0x7F)
        elif code == _OFFSET:
            (offset_s,) = unpack_from(order + "q", body, at + 4)
        at += 4 + size_bytes + -size_bytes % 4
    return _Interface(unpack_from(order + "H", body)[0], ticks_per_s, offset_s)


def _packet(layout: str, body: bytes, interfaces: list[_Interface]) -> Frame:
    index, high, low, kept_bytes, wire_bytes = unpack_from(layout, body)
    if index >= len(interfaces):
        raise Damaged("a packet names an interface that is not described")
    link_type, ticks_per_s, offset_s = interfaces[index]
    time_ns = (high << 32 | low) * NS_PER_S // ticks_per_s + offset_s * NS_PER_S
    if 20 + kept_bytes > len(body) or not 0 <= time_ns < 1 << 63:
        raise Damaged("a record has an impossible time or length")
    data = body[20 : 20 + kept_bytes]
    return Frame(time_ns, link_type, data, kept_bytes < wire_bytes, ticks_per_s < 1000)


def _pcapng(source: BufferedIOBase) -> Iterator[Frame]:
    interfaces: list[_Interface] = []
    for order, kind, body in _blocks(source):
        if kind is None:
            interfaces = []
        elif kind in _PACKET_LAYOUTS:
            yield _packet(order + _PACKET_LAYOUTS[kind], body, interfaces)
        elif kind == _SIMPLE_PACKET:
            yield Frame(None, 0, b"", False)
        elif kind == _INTERFACE:
            if len(interfaces) == MAX_INTERFACES:
                raise Damaged(f"a section is over the limit of {MAX_INTERFACES} interfaces")
            interfaces.append(_interface(order, body))
