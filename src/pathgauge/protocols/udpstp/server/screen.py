"""Rejects a flood of forged RFC 9946 Setup Requests, at a fraction of a Channel's cost.

It never accepts a request: a Channel still verifies each one that passes.
"""

import hmac
from functools import lru_cache

from pathgauge.keys.kdf import derive_keys

_MAX_SUSPECTS = 8192  # more than every key id in both modes over the time window


@lru_cache(maxsize=512)
def _keyed_hmac(secret: str, unix_s: int) -> hmac.HMAC:
    """Copying one that already has the client's key costs less than making a new one."""
    return hmac.new(derive_keys(secret.encode(), unix_s, 64)[:32], digestmod="sha256")


def _is_forged(datagram: bytes, keyed: hmac.HMAC) -> bool:
    check = keyed.copy()
    check.update(datagram[:-36] + bytes(32) + datagram[-4:-2] + b"\0\0")
    return not hmac.compare_digest(check.digest(), datagram[-36:-4])


def _label(datagram: bytes) -> bytes:
    """pduId, protocolVer, authMode, authUnixTime and keyId: 10 bytes only at a Setup's length."""
    return datagram[:4] + datagram[15:20] + datagram[52:-3]


class Screen:
    """It caches keyed HMACs, so it must be replaced when the key table changes."""

    def __init__(self) -> None:
        self._suspects: dict[bytes, hmac.HMAC] = {}

    def rejects_again(self, datagram: bytes) -> bool:
        """A flood repeats the few claims that are fresh, so those skip the parsing."""
        keyed = self._suspects.get(_label(datagram))
        return keyed is not None and _is_forged(datagram, keyed)

    def rejects(self, datagram: bytes, secret: str, unix_s: int, is_fresh: bool) -> bool:
        keyed = _keyed_hmac(secret, unix_s)
        if not _is_forged(datagram, keyed):
            return False
        if len(self._suspects) >= _MAX_SUSPECTS:
            self._suspects.clear()
        if is_fresh:
            self._suspects[_label(datagram)] = keyed
        return True
