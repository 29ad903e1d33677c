"""Which key a client signs with."""

from os import PathLike

from pathgauge.host.clock import read_clocks
from pathgauge.keys.key_file import load_keys
from pathgauge.keys.table import Key, key_to_send


def client_key(
    key: str | Key | None, key_file: str | PathLike[str] | None, key_id: int | None
) -> Key | None:
    """From the key arguments of the API to the key to use now. The file is read on each call."""
    keys = load_keys(key, key_file, [key_id or 0])
    return key_to_send(keys, key_id, read_clocks().unix_s) if keys else None
