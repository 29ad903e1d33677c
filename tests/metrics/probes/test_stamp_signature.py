"""A reflector's HMAC comes from either of two libraries."""

import hmac
import sys

import pytest

from pathgauge.protocols.stamp.packets import fastest_signature


@pytest.mark.parametrize("can_load", [True, False])
def test_the_signature_is_the_same_where_cryptography_cannot_load(monkeypatch, can_load):
    if not can_load:
        monkeypatch.setitem(sys.modules, "cryptography.hazmat.primitives.hashes", None)
    packet, sign = bytes(range(112)), fastest_signature()
    for secret in (b"one", b"two" * 40, b"one"):
        assert sign(secret, packet) == hmac.digest(secret, packet[:96], "sha256")[:16]
