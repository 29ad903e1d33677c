"""Link layers and tunnels: everything that is wrapped around an IP packet."""

from functools import partial
from typing import Literal

from pathgauge.captures.reader import packets
from pathgauge.captures.reader.rows import Content
from pathgauge.captures.reader.walk import MAX_DEPTH, Layer, Walk, be16, padded

_MAX_802_3_LENGTH = 1500  # a lower EtherType is a length, and LLC follows


def walk_frame(walk: Walk, link_type: int, data: bytes) -> Content:
    if link_type not in LINK_TYPES:
        return Content.UNKNOWN_LINK
    content = LINK_TYPES[link_type](walk, data)
    return Content.CUT if content == Content.MALFORMED and walk.missing_bytes else content


def _ip(walk: Walk, data: bytes) -> Content:
    """IP carries tunnels in turn, and this module tells it which."""
    walk = walk.deeper()
    if walk.depth > MAX_DEPTH:
        return Content.TOO_DEEP
    found = packets.read_ip(data, walk.missing_bytes)
    if isinstance(found, Content):
        return found
    ip, data = found
    if not ip.offset_bytes:
        if ip.protocol in _IP_TUNNELS:
            return _IP_TUNNELS[ip.protocol](walk, data)
        if ip.protocol == packets.UDP and len(payload := packets.udp_payload(data)) >= 4:
            for port in (be16(data, 2), be16(data)):
                if layer := _udp_tunnel(port, payload):
                    return layer(walk, payload)
    return packets.read_transport(walk, ip, data)


def _skip(count_bytes: int, layer: Layer) -> Layer:
    return lambda walk, data: layer(walk, data[count_bytes:])


def _typed(type_at: int, header_bytes: int, walk: Walk, data: bytes) -> Content:
    if len(data) < header_bytes:
        return Content.MALFORMED
    return _ether_type(walk, be16(data, type_at), data[header_bytes:])


_ethernet, _vlan, _cisco_hdlc = (
    partial(_typed, 12, 14),
    partial(_typed, 2, 4),
    partial(_typed, 2, 4),
)


def _ether_type(walk: Walk, kind: int, data: bytes) -> Content:
    walk = walk.deeper()
    if walk.depth > MAX_DEPTH:
        return Content.TOO_DEEP
    if kind in _ETHER_TYPES:
        return _ETHER_TYPES[kind](walk, data)
    return _snap(walk, data) if kind <= _MAX_802_3_LENGTH else Content.NOT_IP


def _snap(walk: Walk, data: bytes) -> Content:
    """RFC 1042."""
    if data and data[0] != 0xAA:
        return Content.NOT_IP
    if len(data) < 8:
        return Content.MALFORMED
    return _typed(6, 8, walk, data) if data.startswith(b"\xaa\xaa\3\0\0") else Content.NOT_IP


def _ppp(walk: Walk, data: bytes) -> Content:
    """RFC 1661 §6.5 and §6.6: the address, the control and half the protocol may be left out."""
    data = data.removeprefix(b"\xff\3")
    if len(data) < 2:
        return Content.MALFORMED
    protocol, data = (data[0], data[1:]) if data[0] & 1 else (be16(data), data[2:])
    if protocol in (0x21, 0x57):
        return _ip(walk, data)
    return _mpls(walk, data) if protocol == 0x281 else Content.NOT_IP


def _serial(walk: Walk, data: bytes) -> Content:
    is_cisco = data[:1] in (b"\x0f", b"\x8f")
    return (_cisco_hdlc if is_cisco else _ppp)(walk, data)


def _mpls(walk: Walk, data: bytes) -> Content:
    """No label says what follows: IP, or Ethernet with or without a control word (RFC 4448)."""
    bottom = next((at for at in range(0, len(data) - 4, 4) if data[at + 2] & 1), None)
    if bottom is None:
        return Content.MALFORMED
    data = data[bottom + 4 :]
    if data[0] >> 4 in (4, 6):
        return _ip(walk, data)
    return _ethernet(walk, data[4:] if data.startswith(b"\0\0") else data)


def _gre(walk: Walk, data: bytes) -> Content:
    """RFC 2890. The checksum, the key, the sequence number and PPTP's acknowledgment are optional."""
    if len(data) < 4:
        return Content.MALFORMED
    flags, kind = be16(data), be16(data, 2)
    data = data[4 + 4 * (flags & 0xB080).bit_count() :]
    if kind == 0x88BE:  # ERSPAN type II has a sequence number and a header, and type I has neither
        return _ethernet(walk, data[8:] if flags & 0x1000 else data)
    return _erspan_3(walk, data) if kind == 0x22EB else _ether_type(walk, kind, data)


def _erspan_3(walk: Walk, data: bytes) -> Content:
    if len(data) < 12:
        return Content.MALFORMED
    has_subheader, frame_type = data[11] & 1, data[10] >> 2 & 0x1F
    return (_ip if frame_type == 2 else _ethernet)(walk, data[20 if has_subheader else 12 :])


def _wifi(walk: Walk, data: bytes, is_padded: bool = False) -> Content:
    """IEEE 802.11 §9.3.2."""
    if len(data) < 2:
        return Content.MALFORMED
    control, flags = data[:2]
    if control & 0x4F != 0x08:  # no data frame, or one without data
        return Content.NOT_IP
    if flags & 0x40:
        return Content.ENCRYPTED_WIFI
    header_bytes, is_aggregate = 30 if flags & 3 == 3 else 24, False  # four addresses, or three
    if control & 0x80:  # a QoS field, and perhaps one for HT control
        if len(data) < header_bytes + 2:
            return Content.MALFORMED
        is_aggregate = bool(data[header_bytes] & 0x80)
        header_bytes += 6 if flags & 0x80 else 2
    data = data[padded(header_bytes) if is_padded else header_bytes :]
    if not is_aggregate:
        return _snap(walk, data)
    content, at = Content.MALFORMED, 0
    while len(data) - at > 14:  # the subframes of an A-MSDU
        size_bytes = 14 + be16(data, at + 12)
        content = _snap(walk, data[at + 14 : at + size_bytes])
        at += padded(size_bytes)
    return content


def _radiotap(walk: Walk, data: bytes) -> Content:
    """Its flags follow the presence bitmaps and the optional 64-bit timer."""
    at = next((end for end in range(8, len(data) + 1, 4) if not data[end - 1] & 0x80), None)
    if at is None:
        return Content.MALFORMED
    flags = 0
    if data[4] & 2:
        at = padded(at, 8) + 8 if data[4] & 1 else at
        if len(data) <= at:
            return Content.MALFORMED
        flags = data[at]
    if flags & 0x40:  # a bad checksum: the receiver never got this frame
        return Content.NOT_IP
    return _wifi(walk, data[int.from_bytes(data[2:4], "little") :], bool(flags & 0x20))


def _nflog(walk: Walk, data: bytes) -> Content:
    """Its attributes are in the byte order of the host that wrote the file."""
    order: Literal["big", "little"] = "big" if walk.is_big_endian else "little"
    at = 4
    while at + 4 <= len(data) and (size_bytes := int.from_bytes(data[at : at + 2], order)) >= 4:
        if int.from_bytes(data[at + 2 : at + 4], order) == 9:  # NFULA_PAYLOAD
            return _ip(walk, data[at + 4 : at + size_bytes])
        at += padded(size_bytes)
    return Content.MALFORMED


def _geneve(walk: Walk, data: bytes) -> Content:
    """RFC 8926 §3.4."""
    return _ether_type(walk, be16(data, 2), data[8 + 4 * data[0] :])


def _gtp(walk: Walk, data: bytes) -> Content:
    """3GPP TS 29.281 §5. The last byte of each header says whether an extension follows."""
    at = 12 if data[0] & 7 else 8
    while at <= len(data) and data[0] & 4 and data[at - 1]:
        if at == len(data) or not data[at]:
            return Content.MALFORMED
        at += 4 * data[at]
    return _ip(walk, data[at:]) if at <= len(data) else Content.MALFORMED


def _tzsp(walk: Walk, data: bytes) -> Content:
    """Tags precede the frame: 0 is padding, 1 is their end, and any other has a length."""
    at = 4
    while data[at : at + 1] != b"\1":
        if at + 2 > len(data):
            return Content.MALFORMED
        at += 2 + data[at + 1] if data[at] else 1
    return _wifi(walk, data[at + 1 :]) if data[3] == 18 else _ethernet(walk, data[at + 1 :])


def _udp_tunnel(port: int, data: bytes) -> Layer | None:
    """The header must fit too, since RTP may use any of these ports."""
    if port in (4789, 8472) and data[0] & 0x7F == 0x08:  # VXLAN, on IANA's port and on Linux's
        return _skip(8, _ethernet)
    if port == 6081 and data[0] < 0x40:
        return _geneve
    if port == 2152 and data[0] >> 4 == 3 and data[1] == 0xFF:
        return _gtp
    if port == 37008 and data[0] == 1 and data[1] <= 1 and be16(data, 2) in (1, 18):
        return _tzsp
    return None


_pppoe = _skip(6, _ppp)
_ETHER_TYPES: dict[int, Layer] = {
    **dict.fromkeys((0x0800, 0x86DD), _ip),
    **dict.fromkeys((0x8100, 0x88A8, 0x9100), _vlan),
    **dict.fromkeys((0x8847, 0x8848), _mpls),
    0x8864: _pppoe,
    0x880B: _ppp,
    0x6558: _ethernet,
}
_IP_TUNNELS: dict[int, Layer] = {
    **dict.fromkeys((4, 41), _ip),
    47: _gre,
    97: _skip(2, _ethernet),  # EtherIP
    137: _mpls,
    143: _ethernet,
}
LINK_TYPES: dict[int, Layer] = {
    **dict.fromkeys((0, 108), _skip(4, _ip)),  # BSD loopback, whose family numbers vary
    **dict.fromkeys((12, 14, 101, 228, 229), _ip),
    **dict.fromkeys((9, 50), _serial),
    1: _ethernet,
    51: _pppoe,
    104: _cisco_hdlc,
    105: _wifi,
    113: partial(_typed, 14, 16),  # Linux cooked, version 1
    127: _radiotap,
    204: _skip(1, _ppp),  # with a direction
    239: _nflog,
    276: partial(_typed, 0, 20),  # Linux cooked, version 2
}
