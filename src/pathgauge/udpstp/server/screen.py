"""Turns a flood of forged RFC 9946 Setup Requests away, at a fraction of a Channel's cost.

It only ever rejects. What passes, a Channel still checks.
"""

import hashlib
import hmac
from functools import lru_cache

from pathgauge.keys.kdf import derive_keys

_MAX_SUSPECTS = 8192  # more than every key id in both modes over the time window
_Hashes = tuple["hashlib._Hash", ...]


@lru_cache(maxsize=512)
def _keyed_hashes(secret: str, unix_s: int) -> _Hashes:
    """HMAC's inner and outer hash (RFC 2104 §4), already fed with the client's key."""
    block = derive_keys(secret.encode(), unix_s, 64)[:32].ljust(64, b"\0")
    return tuple(hashlib.sha256(bytes(byte ^ pad for byte in block)) for pad in (0x36, 0x5C))


def _is_forged(datagram: bytes, hashes: _Hashes) -> bool:
    inner, outer = hashes[0].copy(), hashes[1].copy()
    inner.update(datagram[:-36] + bytes(32) + datagram[-4:-2] + b"\0\0")
    outer.update(inner.digest())
    return not hmac.compare_digest(outer.digest(), datagram[-36:-4])


def _label(datagram: bytes) -> bytes:
    """pduId, protocolVer, authMode, authUnixTime and keyId: 10 bytes only at a Setup's length."""
    return datagram[:4] + datagram[15:20] + datagram[52:-3]


class Screen:
    """Belongs to one key table."""

    def __init__(self) -> None:
        self._suspects: dict[bytes, _Hashes] = {}

    def rejects_again(self, datagram: bytes) -> bool:
        """A flood repeats the few claims that are fresh, so those skip the parsing."""
        hashes = self._suspects.get(_label(datagram))
        return hashes is not None and _is_forged(datagram, hashes)

    def rejects(self, datagram: bytes, secret: str, unix_s: int, is_fresh: bool) -> bool:
        hashes = _keyed_hashes(secret, unix_s)
        if not _is_forged(datagram, hashes):
            return False
        if len(self._suspects) >= _MAX_SUSPECTS:
            self._suspects.clear()
        if is_fresh:
            self._suspects[_label(datagram)] = hashes
        return True
