"""TWAMP's keys, and the protection of its messages (RFC 4656 §3.1, §3.2; RFC 5357 §4.2.1)."""

import hashlib
import hmac
from typing import TYPE_CHECKING, NamedTuple

from pathgauge.protocols.twamp.messages import BLOCK_BYTES, HMAC_BYTES

if TYPE_CHECKING:
    from cryptography.hazmat.primitives.ciphers import Cipher
    from cryptography.hazmat.primitives.ciphers.modes import CBC

_ZERO_IV = bytes(BLOCK_BYTES)


def _cipher(key: bytes, iv: bytes = _ZERO_IV) -> "Cipher[CBC]":
    """For one block and a zero IV, this is ECB too."""
    from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

    return Cipher(algorithms.AES(key), modes.CBC(iv))


def _digest(key: bytes, data: bytes) -> bytes:
    return hmac.digest(key, data, "sha1")[:HMAC_BYTES]


class Keys(NamedTuple):
    aes: bytes  # 16 bytes
    hmac: bytes  # 32 bytes

    def __repr__(self) -> str:
        return "Keys(...)"


def _token_cipher(secret: bytes, salt: bytes, rounds: int) -> "Cipher[CBC]":
    return _cipher(hashlib.pbkdf2_hmac("sha1", secret, salt, rounds, BLOCK_BYTES))


def seal_token(secret: bytes, salt: bytes, rounds: int, challenge: bytes, keys: Keys) -> bytes:
    return _token_cipher(secret, salt, rounds).encryptor().update(challenge + keys.aes + keys.hmac)


def open_token(
    secret: bytes, salt: bytes, rounds: int, challenge: bytes, token: bytes
) -> Keys | None:
    """None unless the client knew the secret."""
    plain = _token_cipher(secret, salt, rounds).decryptor().update(token)
    return Keys(plain[16:32], plain[32:]) if hmac.compare_digest(plain[:16], challenge) else None


class Chain:
    """One direction of a control connection. Without keys it is the open mode's."""

    def __init__(self, keys: Keys | None = None, iv: bytes = _ZERO_IV, sends: bool = False) -> None:
        self._keys, self._sends = keys, sends
        self._unsigned = b""  # the plain text since the last HMAC
        if keys:
            cipher = _cipher(keys.aes, iv)
            self._context = cipher.encryptor() if sends else cipher.decryptor()

    def convert(self, blocks: bytes) -> bytes:
        """Encrypts or decrypts whole blocks, which the next HMAC covers."""
        if not self._keys:
            return blocks
        converted = self._context.update(blocks)
        self._unsigned += blocks if self._sends else converted
        return converted

    def seal(self, body: bytes) -> bytes:
        sealed = self.convert(body)
        return sealed + (self._context.update(self._take_digest()) if self._keys else _ZERO_IV)

    def open(self, message: bytes) -> bytes | None:
        """The body, or None if the HMAC is wrong."""
        body = self.convert(message[:-HMAC_BYTES])
        if not self._keys:
            return body
        claimed = self._context.update(message[-HMAC_BYTES:])
        return body if hmac.compare_digest(claimed, self._take_digest()) else None

    def _take_digest(self) -> bytes:
        assert self._keys
        signed, self._unsigned = self._unsigned, b""
        return _digest(self._keys.hmac, signed)


class PacketGuard:
    """Protects a test packet's first block, or in the encrypted mode its whole header."""

    def __init__(self, keys: Keys, session_id: bytes, is_encrypted: bool) -> None:
        aes_key, self._hmac_key = (_cipher(session_id).encryptor().update(each) for each in keys)
        self._cipher, self._is_encrypted = _cipher(aes_key), is_encrypted

    def seal(self, header: bytes) -> bytes:
        end = len(header) if self._is_encrypted else BLOCK_BYTES
        digest = _digest(self._hmac_key, header[:end])
        return self._cipher.encryptor().update(header[:end]) + header[end:] + digest

    def open(self, packet: bytes, header_bytes: int) -> bytes | None:
        """The header in plain text, or None if the HMAC is wrong."""
        end = header_bytes if self._is_encrypted else BLOCK_BYTES
        plain = self._cipher.decryptor().update(packet[:end])
        claimed = packet[header_bytes : header_bytes + HMAC_BYTES]
        is_authentic = hmac.compare_digest(claimed, _digest(self._hmac_key, plain))
        return plain + packet[end:header_bytes] if is_authentic else None
