"""SIP messages (RFC 3261 §7), put together from IP fragments and TCP segments."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from pathgauge.captures.reader.rows import Content, Piece

MAX_MESSAGE_BYTES = 65_536
_MAX_PIECES = 64  # of one message, each of which makes us read it again
_MAX_OPEN_MESSAGES = 256
_MAX_VALUE_CHARACTERS = 256
_START = re.compile(rb"[\r\n]{0,8}(?:SIP/2\.0 [1-6]|[A-Z]{3,12} (?i:sips?|tel|urn):)")
_HEADER = re.compile(
    rb"\n(call-id|i|from|f|to|t|content-length|l)[ \t]{0,8}:([^\r\n]*)", re.IGNORECASE
)
_LONG_NAMES = {b"i": b"call-id", b"f": b"from", b"t": b"to", b"l": b"content-length"}  # §7.3.3
_HEADERS_END = re.compile(rb"\n\r?\n")
# A user's password (§19.1.1) and the parameters are left out.
_URI = re.compile(r"((?:sips?|tel|urn):)(?:([^@:;>\s]*)[^@>\s]*@)?([^;>?\s]*)", re.IGNORECASE)


class Message(NamedTuple):
    time_ns: int
    call_id: str
    from_uri: str
    to_uri: str
    body: bytes


class _Open(NamedTuple):
    """The start of a message."""

    data: bytes
    next_position: int
    pieces: int


def _text(value: bytes) -> str:
    return value.strip()[:_MAX_VALUE_CHARACTERS].decode(errors="replace")


def _uri(value: bytes) -> str:
    if not (found := _URI.search(_text(value.rpartition(b"<")[2]))):
        return ""
    return found[1] + (f"{found[2]}@" if found[2] else "") + found[3]


class Messages:
    def __init__(self) -> None:
        self._open: dict[bytes, _Open] = {}

    def add(self, piece: Piece) -> Iterator[Message]:
        """A message comes again as it grows, since the rest of it may never be captured."""
        data, pieces, begun = piece.payload, 1, self._open.get(piece.key)
        if begun and begun.next_position == piece.position:
            data, pieces = self._open.pop(piece.key).data + data, begun.pieces + 1
        while _START.match(data):
            message, size_bytes = _read(data.lstrip(b"\r\n"), piece)
            if message:
                yield message
            if size_bytes is None:
                self._keep(piece, _Open(data, (piece.position + piece.sent_bytes) % 2**32, pieces))
                return
            data, pieces = data.lstrip(b"\r\n")[size_bytes:], 1

    def _keep(self, piece: Piece, begun: _Open) -> None:
        if begun.pieces < _MAX_PIECES and len(begun.data) < MAX_MESSAGE_BYTES:
            self._open[piece.key] = begun
        if len(self._open) > _MAX_OPEN_MESSAGES:
            del self._open[next(iter(self._open))]


def _read(data: bytes, piece: Piece) -> tuple[Message | None, int | None]:
    """The message so far, and its size if it is whole."""
    if not (end := _HEADERS_END.search(data, 0, MAX_MESSAGE_BYTES)):
        return None, None
    found = ((name.lower(), value) for name, value in _HEADER.findall(data, 0, end.start()))
    headers = {_LONG_NAMES.get(name, name): value for name, value in found}
    length = headers.get(b"content-length", b"").strip()
    if length.isdigit() and len(length) < 8:
        size_bytes = end.end() + int(length)
    else:  # §18.3: over UDP, the body then runs to the end of the datagram
        size_bytes = end.end() if piece.content == Content.TCP else len(data)
    body, is_whole = data[end.end() : min(size_bytes, MAX_MESSAGE_BYTES)], size_bytes <= len(data)
    message = Message(
        piece.time_ns,
        _text(headers.get(b"call-id", b"")),
        _uri(headers.get(b"from", b"")),
        _uri(headers.get(b"to", b"")),
        body if is_whole else body.rpartition(b"\n")[0],  # half a clock rate would be a wrong one
    )
    return message, size_bytes if is_whole else None
