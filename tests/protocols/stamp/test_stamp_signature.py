"""STAMP's HMAC (RFC 8762 §4.4). It must not need `cryptography`, which does not load everywhere."""

import hmac
import sys

import pytest

from pathgauge.protocols.stamp.packets import signature


@pytest.mark.parametrize("can_load", [True, False])
def test_the_signature_is_the_same_where_cryptography_cannot_load(monkeypatch, can_load):
    if not can_load:
        monkeypatch.setitem(sys.modules, "cryptography.hazmat.primitives.hashes", None)
    packet = bytes(range(112))
    for secret in (b"one", b"two" * 40, b"one"):
        assert signature(secret, packet) == hmac.digest(secret, packet[:96], "sha256")[:16]
