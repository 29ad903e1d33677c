"""Results as JSON."""

import json

import msgspec


def to_json(value: object, indent: int | None = None) -> str:
    """Pure ASCII, so that no console's code page and no control character can change it."""
    return json.dumps(
        msgspec.to_builtins(value), indent=indent, separators=None if indent else (",", ":")
    )


def result_event(report: object) -> dict[str, object]:
    """The last line of --jsonl: the document, marked like the events before it."""
    return {"event": "result", **msgspec.to_builtins(report)}
