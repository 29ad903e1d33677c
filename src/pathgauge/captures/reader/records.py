"""The records of a pcap or pcapng file, whose bytes arrive in chunks of any size."""

from array import array
from collections import Counter
from collections.abc import Callable
from struct import error as StructError
from struct import pack, unpack_from
from typing import NamedTuple

from pathgauge.base.units import NS_PER_S
from pathgauge.captures.reader.links import LINK_TYPES, walk_frame
from pathgauge.captures.reader.rows import Batch, Content
from pathgauge.captures.reader.walk import Walk, padded

MAX_PACKET_BYTES = 1 << 20
MAX_BLOCK_BYTES = 16 << 20  # pcapng's tables of names and secrets outgrow any packet
MAX_INTERFACES = 4096
_LEAST_TICKS_PER_S = 1000  # a clock with fewer is too coarse for delays
_MAX_NATIVE_NUMBER = 2**62  # of an interface's fields, which C holds in 64 bits

_PCAP = {  # by magic number: the byte order, and the ticks in a second
    b"\xa1\xb2\xc3\xd4": (">", 10**6),
    b"\xd4\xc3\xb2\xa1": ("<", 10**6),
    b"\xa1\xb2\x3c\x4d": (">", 10**9),
    b"\x4d\x3c\xb2\xa1": ("<", 10**9),
}
_SECTION = b"\n\r\r\n"
_SECTION_ORDERS = {b"\x1a\x2b\x3c\x4d": ">", b"\x4d\x3c\x2b\x1a": "<"}
_INTERFACE, _SIMPLE_PACKET = 1, 3
_PACKET_LAYOUTS = {2: "H2xIIII", 6: "IIIII"}  # the obsolete block, and the enhanced one
_RESOLUTION, _OFFSET = 9, 14

Scan = Callable[..., tuple[int, bytes]]


class NotACapture(Exception):
    """The argument is the file's first bytes."""


class Damaged(Exception):
    """The argument says how."""


class _Interface(NamedTuple):
    link_type: int
    ticks_per_s: int
    offset_s: int = 0

    def for_native_scan(self) -> bytes:
        """Without ticks, the interface's frames are left to Python, which has a warning for them."""
        is_plain = self.link_type in LINK_TYPES and self.ticks_per_s >= _LEAST_TICKS_PER_S
        fits = max(map(abs, self)) < _MAX_NATIVE_NUMBER
        return pack("=3q", *(self if is_plain and fits else (0, 0, 0)))


def native_scan() -> Scan | None:
    try:
        from pathgauge.captures.reader import _native
    except ImportError:
        return None
    return _native.scan


class Records:
    def __init__(self, wants_tcp: bool, scan: Scan | None) -> None:
        self._wants_tcp, self._scan = wants_tcp, scan
        self._read: Callable[[bytes, int], int] = self._file_header
        self._order, self._is_pcapng = "<", False
        self._interfaces: list[_Interface] = []
        self._native_interfaces = b""
        self._batch = Batch({}, [])
        self.rest = b""  # the start of a record that is not yet whole
        self.counts: Counter[Content] = Counter()
        self.coarse_frames = 0
        self.first_ns: int | None = None
        self.unknown_link_type: int | None = None

    @property
    def has_magic(self) -> bool:
        return self._read != self._file_header or self.rest[:4] in _PCAP

    def feed(self, chunk: bytes, batch: Batch) -> None:
        """If it raises Damaged, the batch has what came before the damage."""
        data, at, self._batch = self.rest + chunk, 0, batch
        try:
            while size_bytes := self._read(data, at := self._scan_natively(data, at)):
                at += size_bytes
        except StructError:
            raise Damaged("a block is too short for its fields") from None
        self.rest = data[at:]

    def _scan_natively(self, data: bytes, at: int) -> int:
        if self._scan is None or self.first_ns is None:
            return at
        layout = self._is_pcapng, self._order == ">", self._native_interfaces
        end, counts = self._scan(data, at, *layout, self._wants_tcp, *self._batch)
        if end > at:
            self.counts += Counter(dict(zip(Content, array("Q", counts), strict=True)))
        return end

    # Each of the next three returns the size of the record at `at`, or 0 if it is not yet whole.

    def _file_header(self, data: bytes, at: int) -> int:
        magic = data[:4]
        if magic == _SECTION:
            self._read, self._is_pcapng = self._block, True
            return self._block(data, at)
        if len(magic) == 4 and magic not in _PCAP:
            raise NotACapture(magic)
        if len(data) < 24:
            return 0
        self._order, ticks_per_s = _PCAP[magic]
        link_type = unpack_from(self._order + "I", data, 20)[0] & 0xFFFF  # the rest is about FCS
        self._add_interface(_Interface(link_type, ticks_per_s))
        self._read = self._pcap_record
        return 24

    def _pcap_record(self, data: bytes, at: int) -> int:
        if len(data) < at + 16:
            return 0
        whole_s, ticks, kept_bytes, wire_bytes = unpack_from(self._order + "IIII", data, at)
        _check_size(kept_bytes, MAX_PACKET_BYTES)
        [interface] = self._interfaces
        if ticks > interface.ticks_per_s or not (kept_bytes or wire_bytes):
            raise Damaged("a record has an impossible time or length")
        if len(data) < (end := at + 16 + kept_bytes):
            return 0
        ticks += whole_s * interface.ticks_per_s
        self._add_frame(interface, ticks, data[at + 16 : end], wire_bytes)
        return int(end - at)

    def _block(self, data: bytes, at: int) -> int:
        if len(head := data[at : at + 12]) < 12:
            return 0
        if head.startswith(_SECTION):
            if head[8:] not in _SECTION_ORDERS:
                raise Damaged("a section has no byte-order mark")
            self._order = _SECTION_ORDERS[head[8:]]
            self._interfaces, self._native_interfaces = [], b""
        kind, size_bytes = unpack_from(self._order + "II", head)
        _check_size(size_bytes, MAX_PACKET_BYTES if kind in _PACKET_LAYOUTS else MAX_BLOCK_BYTES)
        if size_bytes < 12 or size_bytes % 4:
            raise Damaged("a block has an impossible length")
        if len(data) < (end := at + size_bytes):
            return 0
        if data[end - 4 : end] != head[4:8]:
            raise Damaged("a block's two lengths differ")
        if kind in _PACKET_LAYOUTS:
            self._packet_block(self._order + _PACKET_LAYOUTS[kind], data[at + 8 : end - 4])
        elif kind == _SIMPLE_PACKET:
            self.counts[Content.UNTIMED] += 1
        elif kind == _INTERFACE:
            self._add_interface(_interface(self._order, data[at + 8 : end - 4]))
        return int(end - at)

    def _add_interface(self, interface: _Interface) -> None:
        if len(self._interfaces) == MAX_INTERFACES:
            raise Damaged(f"a section is over the limit of {MAX_INTERFACES} interfaces")
        self._interfaces.append(interface)
        self._native_interfaces += interface.for_native_scan()

    def _packet_block(self, layout: str, body: bytes) -> None:
        index, high, low, kept_bytes, wire_bytes = unpack_from(layout, body)
        if index >= len(self._interfaces):
            raise Damaged("a packet names an interface that is not described")
        if 20 + kept_bytes > len(body):
            raise Damaged("a record has an impossible time or length")
        frame = body[20 : 20 + kept_bytes]
        self._add_frame(self._interfaces[index], high << 32 | low, frame, wire_bytes)

    def _add_frame(self, interface: _Interface, ticks: int, frame: bytes, wire_bytes: int) -> None:
        time_ns = ticks * NS_PER_S // interface.ticks_per_s + interface.offset_s * NS_PER_S
        if not 0 <= time_ns < 1 << 63:
            raise Damaged("a record has an impossible time or length")
        if self.first_ns is None:
            self.first_ns = time_ns
        missing_bytes = max(0, wire_bytes - len(frame))
        walk = Walk(self._batch, self._wants_tcp, time_ns, missing_bytes, self._order == ">")
        content = walk_frame(walk, interface.link_type, frame)
        self.counts[content] += 1
        if content == Content.UNKNOWN_LINK:
            self.unknown_link_type = interface.link_type
        elif content == (Content.TCP if self._wants_tcp else Content.RTP):
            self.coarse_frames += interface.ticks_per_s < _LEAST_TICKS_PER_S


def _check_size(size_bytes: int, most_bytes: int) -> None:
    if size_bytes > most_bytes:
        raise Damaged(f"a record claims {size_bytes} bytes, over the limit of {most_bytes}")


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
        at += 4 + padded(size_bytes)
    return _Interface(unpack_from(order + "H", body)[0], ticks_per_s, offset_s)
