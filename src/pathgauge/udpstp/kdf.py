"""Key derivation (RFC 9946 §5.4.1)."""

from functools import lru_cache


@lru_cache(maxsize=512)  # forged requests with a fresh time then cost one HMAC each, not three
def derive_keys(secret: bytes, first_unix_s: int, length: int) -> bytes:
    """NIST SP 800-108 in counter mode, from the time in the connection's Setup Request."""
    from cryptography.hazmat.primitives.hashes import SHA256
    from cryptography.hazmat.primitives.kdf.kbkdf import KBKDFHMAC, CounterLocation, Mode

    return KBKDFHMAC(
        algorithm=SHA256(),
        mode=Mode.CounterMode,
        length=length,
        rlen=4,
        llen=4,
        location=CounterLocation.BeforeFixed,
        label=b"UDPSTP",
        context=b"%d" % first_unix_s,
        fixed=None,
    ).derive(secret)
