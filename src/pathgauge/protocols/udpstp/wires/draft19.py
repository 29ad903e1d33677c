"""The layout of draft-ietf-ippm-capacity-protocol-19, whose mode 3 encrypts (§4.2, §4.3.1, §4.5)."""

import hmac
import os
import struct
from typing import Any

from pathgauge.base.checksum import internet_checksum
from pathgauge.keys.kdf import derive_keys
from pathgauge.protocols.udpstp.bodies import BODIES
from pathgauge.protocols.udpstp.channel import Channel, Credentials, M, RejectedError, Side
from pathgauge.protocols.udpstp.messages import Activation, Message, Null, Setup, Status

_TRAILER = struct.Struct("!BB2xI16s32s")  # mode, key id, time, IV, digest
_DIGEST_BYTES = 32
_ENCRYPTED = 3
# Each body is the RFC's, cut or padded to whole AES blocks: its length, and its checksum's place.
_SHAPES: dict[type, tuple[int, int]] = {
    Setup: (32, 16),
    Null: (16, 6),
    Activation: (64, 58),
    Status: (160, 138),
}


def _cipher(key: bytes, vector: bytes) -> Any:
    from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

    return Cipher(algorithms.AES128(key), modes.CBC(vector))


class Draft19Channel(Channel):
    wire = "draft19"
    title = "draft 19"
    auth_modes = (1, 2, _ENCRYPTED)
    setup_bytes = _SHAPES[Setup][0] + _TRAILER.size

    def __init__(
        self, side: Side, first: Credentials, secret: bytes | None, checksums: bool = False
    ) -> None:
        super().__init__(side, first, None, checksums)
        self.auth_mode = first.auth_mode if secret else 0
        keys = derive_keys(secret, first.unix_s, 96) if secret else b""
        both = [(keys[:32], keys[64:80]), (keys[32:64], keys[80:])]
        own, peer = both if side == "client" else reversed(both)
        (self._own_key, self._own_cipher_key), (self._peer_key, self._peer_cipher_key) = own, peer

    @classmethod
    def prepare(cls) -> None:
        _cipher(bytes(16), bytes(16)).encryptor()

    @classmethod
    def claims(cls, datagram: bytes) -> Credentials | None:
        if len(datagram) != cls.setup_bytes:
            return None
        auth_mode, key_id, unix_s, _, _ = _TRAILER.unpack_from(datagram, _SHAPES[Setup][0])
        return Credentials(auth_mode, key_id, unix_s)

    def seal(self, message: Message, unix_s: int, vector: bytes | None = None) -> bytes:
        """`vector` is random, except to reproduce a worked example."""
        body_bytes, at = _SHAPES[type(message)]
        body = BODIES[type(message)].pack(message).ljust(body_bytes, b"\0")[:body_bytes]
        if self._checksums:  # §4.5: of the plain text, so the digest covers it
            body = body[:at] + internet_checksum(body).to_bytes(2) + body[at + 2 :]
        if not self._signs(type(message)):
            return body + _TRAILER.pack(self.auth_mode, 0, 0, b"", b"")
        if self.auth_mode == _ENCRYPTED:
            vector = vector or os.urandom(16)
            body = _cipher(self._own_cipher_key, vector).encryptor().update(body)
        # The IV is signed as sent: else anybody could flip the first block's bits.
        blank = body + _TRAILER.pack(self.auth_mode, self._key_id, unix_s, vector or b"", b"")
        return blank[:-_DIGEST_BYTES] + hmac.digest(self._own_key, blank, "sha256")

    def open(self, datagram: bytes, kind: type[M], unix_s: int) -> M:
        body_bytes, _ = _SHAPES[kind]
        if len(datagram) != body_bytes + _TRAILER.size:
            raise RejectedError("length")
        auth_mode, _, sent_unix_s, _, _ = _TRAILER.unpack_from(datagram, body_bytes)
        signed = self._signs(kind)
        if auth_mode != self.auth_mode and (signed or kind is not Status or auth_mode):
            raise RejectedError("auth_mode")
        if signed:
            self._verify(datagram)
            if abs(sent_unix_s - unix_s) > self.time_window_s:
                raise RejectedError("time")
        return self._read(datagram, kind)

    def peek(self, datagram: bytes, kind: type[M]) -> M:
        if datagram[-_TRAILER.size] == _ENCRYPTED:  # nothing is decrypted unverified
            self._verify(datagram)
        return self._read(datagram, kind)

    def _verify(self, datagram: bytes) -> None:
        blank = datagram[:-_DIGEST_BYTES] + bytes(_DIGEST_BYTES)
        digest = hmac.digest(self._peer_key, blank, "sha256")
        if not self._peer_key or not hmac.compare_digest(digest, datagram[-_DIGEST_BYTES:]):
            raise RejectedError("digest")

    def _read(self, datagram: bytes, kind: type[M]) -> M:
        body_bytes, at = _SHAPES[kind]
        body = datagram[:body_bytes]
        auth_mode, _, _, vector, _ = _TRAILER.unpack_from(datagram, body_bytes)
        if auth_mode == _ENCRYPTED:
            body = _cipher(self._peer_cipher_key, vector).decryptor().update(body)
        if self._checksums and any(body[at : at + 2]) and internet_checksum(body):
            raise RejectedError("checksum")
        return super().peek(body.ljust(BODIES[kind].layout.size, b"\0"), kind)
