"""IP, and the UDP and TCP in it: from their headers to the rows of a batch."""

import re
from struct import unpack_from
from typing import NamedTuple

from pathgauge.captures.reader import rows
from pathgauge.captures.reader.rows import Content
from pathgauge.captures.reader.walk import Walk, be16, be32, padded

TCP, UDP, _FRAGMENT, _ESP, _AUTHENTICATION = 6, 17, 44, 50, 51
_EXTENSIONS = {4: (_AUTHENTICATION,), 6: (0, 43, _FRAGMENT, _AUTHENTICATION, 60)}
_RTP_HEADER_BYTES = 12
_RTCP_TYPES, _TYPES_LEFT_TO_RTCP = range(200, 208), range(64, 96)  # RFC 5761 §4
_TEXT, _TEXT_SAMPLE_BYTES = re.compile(rb"[ -~\t\r\n]+"), 16
_NO_PORTS = bytes(4)  # in the key of text over UDP, since only a first fragment has them
_TURN_INDICATIONS, _STUN_COOKIE, _TURN_DATA = (0x16, 0x17), 0x2112A442, 0x13


class Ip(NamedTuple):
    addresses: bytes  # the source, then the destination
    protocol: int
    sent_bytes: int  # of its payload
    id: int
    offset_bytes: int
    is_fragment: bool
    traits: int
    dscp: int
    hop_limit: int


def read_ip(data: bytes, missing_bytes: int) -> tuple[Ip, bytes] | Content:
    version = data[0] >> 4 if data else 4
    if version not in _EXTENSIONS:
        return Content.NOT_IP
    if len(data) < (20 if version == 4 else 40):
        return Content.MALFORMED
    if version == 4:
        addresses, protocol, hop_limit, dscp = data[12:20], data[9], data[8], data[1] >> 2
        total_bytes, at, traits, ip_id = be16(data, 2), 4 * (data[0] & 0x0F), 0, be16(data, 4)
        offset_bytes, is_fragment = 8 * (be16(data, 6) & 0x1FFF), bool(be16(data, 6) & 0x3FFF)
    else:
        addresses, protocol, hop_limit, dscp = data[8:40], data[6], data[7], be16(data) >> 6 & 0x3F
        total_bytes, at = be16(data, 4) and 40 + be16(data, 4), 40
        traits = rows.HAS_FLOW_LABEL if be32(data) & 0xFFFFF else 0
        ip_id, offset_bytes, is_fragment = 0, 0, False
    total_bytes = total_bytes or len(data) + missing_bytes  # segmentation offload leaves it at 0
    data = data[:total_bytes]
    while not offset_bytes and protocol in _EXTENSIONS[version]:  # RFC 8200 §4, RFC 4302 §2
        if len(data) < at + 8:
            return Content.MALFORMED
        size_bytes = 8 + data[at + 1] * (4 if protocol == _AUTHENTICATION else 8)
        if protocol == _FRAGMENT:
            place, ip_id, size_bytes = be16(data, at + 2), be32(data, at + 4), 8
            offset_bytes, is_fragment = place & 0xFFF8, bool(place & 0xFFF9)
        protocol, at, traits = data[at], at + size_bytes, traits | rows.HAS_EXTENSIONS
    if not 20 <= at <= total_bytes:
        return Content.MALFORMED
    fragment = ip_id, offset_bytes, is_fragment
    return Ip(addresses, protocol, total_bytes - at, *fragment, traits, dscp, hop_limit), data[at:]


def udp_payload(data: bytes) -> bytes:
    return data[8 : int.from_bytes(data[4:6])]


def read_transport(walk: Walk, ip: Ip, data: bytes) -> Content:
    if ip.offset_bytes:
        if ip.protocol == UDP:
            _keep_text(walk, Content.UDP, ip, _NO_PORTS, ip.offset_bytes, data)
        return Content.FRAGMENT
    if ip.protocol == UDP:
        return _udp(walk, ip, data)
    if ip.protocol == TCP:
        return _tcp(walk, ip, data)
    return Content.ESP if ip.protocol == _ESP else Content.OTHER_IP


def _keep_text(
    walk: Walk, transport: Content, ip: Ip, ports: bytes, position: int, data: bytes
) -> None:
    if not walk.wants_tcp and _TEXT.fullmatch(data, 0, _TEXT_SAMPLE_BYTES):
        key = ip.addresses + ports + (ip.id if ip.is_fragment else 0).to_bytes(4)
        walk.batch.pieces.append((transport, key, walk.time_ns, position, len(data), data))


def _udp(walk: Walk, ip: Ip, data: bytes) -> Content:
    if len(data) < 8:
        return Content.MALFORMED
    if walk.wants_tcp:
        return Content.UDP
    payload, sent_bytes = _without_turn(udp_payload(data), max(0, be16(data, 4) - 8))
    _keep_text(walk, Content.UDP, ip, _NO_PORTS, 8, payload)
    return _media(walk, ip, ip.addresses + data[:4], payload, sent_bytes)


def _without_turn(data: bytes, sent_bytes: int) -> tuple[bytes, int]:
    """RFC 8656: ChannelData (§12.4), or the DATA of a Send or Data indication (§11)."""
    if len(data) >= 4 and data[0] >> 6 == 1 and 4 <= sent_bytes - be16(data, 2) <= 7:
        return data[4 : 4 + be16(data, 2)], be16(data, 2)
    if len(data) >= 8 and be16(data) in _TURN_INDICATIONS and be32(data, 4) == _STUN_COOKIE:
        at = 20
        while at + 4 <= len(data):
            size_bytes = be16(data, at + 2)
            if be16(data, at) == _TURN_DATA:
                return data[at + 4 : at + 4 + size_bytes], size_bytes
            at += 4 + padded(size_bytes)
    return data, sent_bytes


def _media(walk: Walk, ip: Ip, flow: bytes, data: bytes, sent_bytes: int) -> Content:
    """RFC 3550 §5.1 and §6.4. Only a run of such packets shows that they are RTP."""
    if data and data[0] >> 6 != 2:
        return Content.UDP
    if len(data) >= 4 and data[1] in _RTCP_TYPES and 4 + 4 * be16(data, 2) <= sent_bytes:
        walk.batch.pieces.append((Content.RTCP, flow + bytes(4), walk.time_ns, 0, sent_bytes, data))
        return Content.RTCP
    if sent_bytes < _RTP_HEADER_BYTES:
        return Content.UDP
    if len(data) < _RTP_HEADER_BYTES:
        return Content.MALFORMED
    header_bytes = _RTP_HEADER_BYTES + 4 * (data[0] & 0x0F)
    if data[0] & 0x10:  # an extension, whose length may not have been captured
        is_captured = len(data) >= header_bytes + 4
        header_bytes += 4 + (4 * be16(data, header_bytes + 2) if is_captured else 0)
    if data[1] & 0x7F in _TYPES_LEFT_TO_RTCP or header_bytes > sent_bytes:
        return Content.UDP
    size = min(sent_bytes - header_bytes, rows.MAX_ROW_PAYLOAD_BYTES)
    size |= rows.ROW_IS_FRAGMENT * ip.is_fragment
    row = rows.RTP_ROW.pack(walk.time_ns, be32(data, 4), be16(data, 2), data[1], size)
    walk.batch.rows.setdefault(flow + data[8:12], bytearray()).extend(row)
    return Content.RTP


def _options(data: bytes) -> tuple[int, tuple[int, ...] | None, tuple[int, ...]]:
    """The MSS, the two timestamps (RFC 7323 §3), and the first two SACK blocks (RFC 2018 §3)."""
    mss_bytes, stamps, sacks = 0, None, (0, 0, 0, 0)
    while len(data) >= 2 and (kind := data[0]):
        size_bytes = 1 if kind == 1 else data[1]
        if not 0 < size_bytes <= len(data):
            break
        if (kind, size_bytes) == (2, 4):
            mss_bytes = be16(data, 2)
        elif (kind, size_bytes) == (8, 10):
            stamps = unpack_from("!II", data, 2)
        elif kind == 5:
            whole_bytes = max(0, size_bytes - 2) // 8 * 8
            sacks = unpack_from("!4I", data[2 : 2 + whole_bytes] + bytes(16))
        data = data[size_bytes:]
    return mss_bytes, stamps, sacks


def _tcp(walk: Walk, ip: Ip, data: bytes) -> Content:
    if len(data) < 20:
        return Content.MALFORMED if walk.wants_tcp else Content.TCP
    header_bytes = 4 * (data[12] >> 4)
    if not walk.wants_tcp:
        _keep_text(walk, Content.TCP, ip, data[:4], be32(data, 4), data[header_bytes:])
        return Content.TCP
    if ip.is_fragment:
        return Content.FRAGMENT
    if not 20 <= header_bytes <= ip.sent_bytes:
        return Content.MALFORMED
    mss_bytes, stamps, sacks = _options(data[20:header_bytes])
    half = len(ip.addresses) // 2
    ends = (ip.addresses[:half], data[:2]), (ip.addresses[half:], data[2:4])
    first, second = sorted(ends)  # both directions get one key
    traits = ip.traits | data[13] << rows.FLAGS_SHIFT
    if stamps:
        traits |= rows.HAS_TIMESTAMPS
    if ends[0] > ends[1]:
        traits |= rows.IS_FROM_SECOND
    numbers = be32(data, 4), be32(data, 8), (ip.sent_bytes - header_bytes) % 2**32
    marks = traits, mss_bytes, ip.id & 0xFFFF, ip.dscp, ip.hop_limit, be16(data, 14)
    row = rows.TCP_ROW.pack(walk.time_ns, *numbers, *(stamps or (0, 0)), *sacks, *marks)
    key = first[0] + second[0] + first[1] + second[1] + bytes(4)
    walk.batch.rows.setdefault(key, bytearray()).extend(row)
    return Content.TCP
