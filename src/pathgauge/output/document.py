"""Results as JSON."""

import json

import msgspec


def to_json(value: object, indent: int | None = None) -> str:
    """Pure ASCII, so that no console's code page and no control character can change it."""
    return json.dumps(
        msgspec.to_builtins(value), indent=indent, separators=None if indent else (",", ":")
    )
