"""Where a session description (RFC 8866) wants its media, and in which formats."""

import re
from contextlib import suppress
from ipaddress import ip_address
from typing import NamedTuple

from pathgauge.captures.reader.rows import Endpoint

_MAX_MEDIA, _MAX_CANDIDATES = 16, 16  # in one description, and for one of its media
_CONNECTION = re.compile(rb"^c=IN IP[46] +\[?([0-9A-Fa-f:.]{2,45})", re.MULTILINE)
_PORT = re.compile(rb"[!-~]{1,32} +([0-9]{1,5})")
_RTPMAP = re.compile(rb"^a=rtpmap: ?([0-9]{1,3}) +([\w.+-]{1,32})/([0-9]{3,6})\b", re.MULTILINE)
_CANDIDATE = re.compile(  # RFC 8839 §5.1
    rb"^a=candidate:\S{1,32} 1 (?i:udp) [0-9]{1,10} ([0-9A-Fa-f:.]{2,45}) ([0-9]{1,5})",
    re.MULTILINE,
)


class Format(NamedTuple):
    codec: str
    rate_hz: int


class Media(NamedTuple):
    endpoints: list[Endpoint]
    formats: dict[int, Format]  # by payload type


def read_media(description: bytes) -> list[Media]:
    session, *sections = description.split(b"\nm=", _MAX_MEDIA + 1)[: _MAX_MEDIA + 1]
    found = []
    for section in sections:
        connection = _CONNECTION.search(section) or _CONNECTION.search(session)
        port = _PORT.match(section)
        places = [(connection[1], port[1])] if connection and port and int(port[1]) else []
        endpoints = []
        for address, number in places + _CANDIDATE.findall(section)[:_MAX_CANDIDATES]:
            with suppress(ValueError):
                endpoints.append(Endpoint(ip_address(address.decode()).packed, int(number)))
        formats = {
            int(kind): Format(codec.decode(), int(rate_hz))
            for kind, codec, rate_hz in _RTPMAP.findall(section)
            if int(kind) < 128 and int(rate_hz)
        }
        found.append(Media(endpoints, formats))
    return found
