"""STAMP's TLVs (RFC 8972 §4), for both ends. A reply's TLVs have the sizes of its probe's.

engine/c/tlvs.c does the reflector's part too. Keep the two in step.
"""

import hmac
from collections.abc import Iterator
from ipaddress import ip_address
from typing import NamedTuple

from pathgauge.protocols.stamp.packets import (
    AUTHENTICATED,
    EXTRA_PADDING,
    MALFORMED,
    TLV,
    UNRECOGNISED,
    digest,
)

MAX_DSCP = 63
_UNVERIFIED = 0x20  # the I flag
_LOCATION, _CLASS_OF_SERVICE, _HMAC = 2, 4, 8
# Of the range for experiments (§5.1). Its value is the tag, which tells it from the experiments of
# others, and a byte with the ECN field that the reply shall have.
_REPLY_ECN, _REPLY_ECN_TAG = 245, b"ECN"
# §4.2.1. An address is asked for by one type, and given by the next (IPv4) or the one after.
_SOURCE_MAC, _SOURCE_EUI64, _DESTINATION_IP, _SOURCE_IP = 1, 3, 4, 7
_MAC_BYTES, _ADDRESS_BYTES, _PORTS_BYTES, _CLASS_BYTES, _HMAC_BYTES = 8, 16, 4, 4, 16
_MAX_TLVS = 16  # at each level: bounds the work that one packet can cause


class Question(NamedTuple):
    """What a probe asks of the reflector."""

    location: bool = False
    reply_class: int | None = None  # DSCP and ECN for the reply; also asks what the probe had


class Told(NamedTuple):
    """What a reply says. A reflector that does not know a TLV leaves its default."""

    public_address: str | None = None
    arrived_class: int | None = None
    refused_dscp: bool = False
    sets_ecn: bool = False


class Seen(NamedTuple):
    """What the reflector knows of a probe's headers."""

    source: tuple[str, int]
    destination: tuple[str, int] | None = None
    traffic_class: int | None = None


class _Field(NamedTuple):
    at: int
    kind: int
    end: int  # as its header claims


def _fields(packet: bytes | bytearray, at: int, end: int) -> Iterator[_Field]:
    for _ in range(_MAX_TLVS):
        if at + TLV.size > end or not packet[at + 1]:  # type 0 is plain zero padding
            return
        _, kind, length = TLV.unpack_from(packet, at)
        yield _Field(at, kind, at + TLV.size + length)
        at += TLV.size + length


def signature(secret: bytes, signed: bytes | bytearray) -> bytes:
    """§4.8: over the sequence number and the TLVs. `signed` is the packet up to its HMAC TLV."""
    return digest(secret, bytes(signed[:4]) + signed[AUTHENTICATED.base_bytes :])


def _verified_hmac_at(secret: bytes, packet: bytes | bytearray, fields: list[_Field]) -> int | None:
    """§4.8: there is one HMAC TLV, and only padding may follow it."""
    rest = [each for each in fields if each.kind != EXTRA_PADDING]
    if not rest or [each for each in rest if each.kind == _HMAC] != rest[-1:]:
        return None
    at, _, end = rest[-1]
    if end > len(packet) or end - at != TLV.size + _HMAC_BYTES:
        return None
    is_good = hmac.compare_digest(packet[at + TLV.size : end], signature(secret, packet[:at]))
    return at if is_good else None


def sign(secret: bytes, packet: bytearray, hmac_at: int) -> None:
    at = hmac_at + TLV.size
    packet[at : at + _HMAC_BYTES] = signature(secret, packet[:hmac_at])


def _tlv(kind: int, value: bytes) -> bytes:
    return TLV.pack(UNRECOGNISED, kind, len(value)) + value


def ask(base: bytes, question: Question, secret: bytes | None, least_bytes: int) -> bytes:
    """The base packet with the question, padded to that size."""
    packet = base
    if question.location:
        packet += _tlv(_LOCATION, bytes(_PORTS_BYTES) + _tlv(_SOURCE_IP, bytes(_ADDRESS_BYTES)))
    if (wanted := question.reply_class) is not None:
        packet += _tlv(_CLASS_OF_SERVICE, bytes([wanted & 0xFC, 0, 0, 0]))
        packet += _tlv(_REPLY_ECN, _REPLY_ECN_TAG + bytes([wanted & 3]))
    if secret:
        packet += _tlv(_HMAC, signature(secret, packet))
    if (room := least_bytes - len(packet) - TLV.size) >= 0:
        packet += _tlv(EXTRA_PADDING, bytes(room))
    return packet.ljust(least_bytes, b"\0")


def read(reply: bytes, at: int, secret: bytes | None) -> Told:
    fields, told = list(_fields(reply, at, len(reply))), Told()
    if any(reply[each.at] & _UNVERIFIED for each in fields):
        return told
    if secret and _verified_hmac_at(secret, reply, fields) is None:
        return told
    for start, kind, end in fields:
        if reply[start] & MALFORMED or end > len(reply):
            break
        if reply[start] & UNRECOGNISED:
            continue
        value = reply[start + TLV.size : end]
        if kind == _LOCATION:
            told = told._replace(public_address=_source_in(value))
        elif kind == _CLASS_OF_SERVICE and len(value) == _CLASS_BYTES:
            bits = int.from_bytes(value[:2])
            told = told._replace(arrived_class=bits >> 2 & 0xFF, refused_dscp=bool(bits & 3))
        elif kind == _REPLY_ECN:
            told = told._replace(sets_ecn=value[:-1] == _REPLY_ECN_TAG)
    return told


def _source_in(location: bytes) -> str | None:
    for at, kind, end in _fields(location, _PORTS_BYTES, len(location)):
        value = location[at + TLV.size : end]
        is_usable = not location[at] & (UNRECOGNISED | MALFORMED) and len(value) == _ADDRESS_BYTES
        if is_usable and kind in (_SOURCE_IP + 1, _SOURCE_IP + 2):
            address = ip_address(value[:4] if kind == _SOURCE_IP + 1 else value)
            return None if address.is_unspecified else str(address)  # §4.2.2: it may be withheld
    return None


def answer(
    packet: bytearray, at: int, seen: Seen, max_dscp: int, secret: bytes | None
) -> tuple[int, int | None]:
    """Fills a probe's TLVs in. Returns the reply's traffic class, and the HMAC TLV to `sign`."""
    fields = list(_fields(packet, at, len(packet)))
    dscp, ecn, hmac_at = (seen.traffic_class or 0) >> 2, 0, None
    needs_hmac = any(each.kind != EXTRA_PADDING for each in fields)
    if secret and needs_hmac and (hmac_at := _verified_hmac_at(secret, packet, fields)) is None:
        for each in fields:
            packet[each.at] |= _UNVERIFIED
        return dscp << 2, None
    for start, kind, end in fields:
        value, flags = packet[start + TLV.size : end], 0
        is_ecn = kind == _REPLY_ECN and end <= len(packet) and value[:-1] == _REPLY_ECN_TAG
        if kind == _LOCATION:
            if end > len(packet) or len(value) < _PORTS_BYTES:
                flags = MALFORMED
            else:
                _locate(packet, start + TLV.size, end, seen)
        elif kind == _CLASS_OF_SERVICE and seen.traffic_class is not None:
            if end > len(packet) or len(value) != _CLASS_BYTES:
                flags = MALFORMED
            else:
                asked = value[0] >> 2
                dscp = seen.traffic_class >> 2 if asked > max_dscp else asked
                bits = asked << 10 | seen.traffic_class << 2 | (asked > max_dscp)
                packet[start + TLV.size : end] = bits.to_bytes(2) + bytes(2)
        elif is_ecn and seen.traffic_class is not None:
            ecn = value[-1] & 3
        elif kind != EXTRA_PADDING and start != hmac_at:
            flags = UNRECOGNISED
        packet[start] = flags | (MALFORMED if end > len(packet) else 0)
        if flags & MALFORMED:
            break
    return dscp << 2 | ecn, hmac_at


def _locate(packet: bytearray, at: int, end: int, seen: Seen) -> None:
    """§4.2.2. What is not known stays zero, such as the MAC address, which UDP does not show."""
    own_host, own_port = seen.destination or (None, 0)
    packet[at : at + _PORTS_BYTES] = own_port.to_bytes(2) + seen.source[1].to_bytes(2)
    for start, kind, stop in _fields(packet, at + _PORTS_BYTES, end):
        size = {
            _SOURCE_MAC: _MAC_BYTES,
            _DESTINATION_IP: _ADDRESS_BYTES,
            _SOURCE_IP: _ADDRESS_BYTES,
        }.get(kind)
        packet[start] = 0 if size else UNRECOGNISED
        if stop > end or (size and stop - start - TLV.size != size):
            packet[start] |= MALFORMED
            return
        if size:
            host = {_SOURCE_IP: seen.source[0], _DESTINATION_IP: own_host}.get(kind)
            step = 2 if ":" in seen.source[0] else 1
            packet[start + 1] = _SOURCE_EUI64 if kind == _SOURCE_MAC else kind + step
            packed = ip_address(host).packed if host else b""
            packet[start + TLV.size : stop] = packed.ljust(size, b"\0")
