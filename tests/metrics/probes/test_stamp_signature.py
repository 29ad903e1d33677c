"""STAMP's HMAC (RFC 8762 §4.4)."""

import hmac

from pathgauge.protocols.stamp.packets import signature


def test_the_signature_is_the_cut_hmac_of_the_first_96_bytes_with_each_key_in_turn():
    packet = bytes(range(112))
    for secret in (b"one", b"two" * 40, b"one"):
        assert signature(secret, packet) == hmac.digest(secret, packet[:96], "sha256")[:16]
