"""From the key arguments of the API to a key table."""

from os import PathLike

from pathgauge.errors import OptionError
from pathgauge.keys.key_file import read_key_file
from pathgauge.keys.table import Key


def load_keys(
    key: str | Key | None, key_file: str | PathLike[str] | None, ids: range | list[int]
) -> list[Key]:
    """A key given as bare text stands under each of `ids`."""
    if key is not None and key_file is not None:
        raise OptionError("key_file", "cannot go with a key", "Give only one of them.")
    if key_file is not None:
        return read_key_file(key_file)
    if isinstance(key, str):
        return [Key(key, key_id) for key_id in ids]
    return [key] if key else []
