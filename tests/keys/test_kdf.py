from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.kbkdf import KBKDFHMAC, CounterLocation, Mode
from hypothesis import given
from hypothesis import strategies as st

from pathgauge.keys.kdf import derive_keys


@given(st.binary(min_size=1, max_size=200), st.integers(0, 2**32 - 1), st.sampled_from([64, 96]))
def test_it_is_the_kdf_of_sp_800_108(secret, unix_s, length):
    context = str(unix_s).encode()
    theirs = KBKDFHMAC(
        SHA256(),
        Mode.CounterMode,
        length,
        4,
        4,
        CounterLocation.BeforeFixed,
        b"UDPSTP",
        context,
        None,
    )
    assert derive_keys(secret, unix_s, length) == theirs.derive(secret)
