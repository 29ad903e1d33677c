"""Key derivation (RFC 9946 §5.4.1)."""

import hmac
from functools import lru_cache

_BLOCK_BYTES = 32


@lru_cache(maxsize=512)  # forged requests with a fresh time then cost one HMAC each, not three
def derive_keys(secret: bytes, first_unix_s: int, length: int) -> bytes:
    """NIST SP 800-108 in counter mode, from the time in the connection's Setup Request.

    `cryptography` has this too, and the tests compare with it. Loading it would add a tenth to the
    time before a test's first datagram.
    """
    fixed = b"UDPSTP\0%d" % first_unix_s + (8 * length).to_bytes(4)
    counters = range(1, length // _BLOCK_BYTES + 1)
    return b"".join(hmac.digest(secret, at.to_bytes(4) + fixed, "sha256") for at in counters)
