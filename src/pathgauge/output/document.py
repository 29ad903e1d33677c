"""Results as JSON."""

import json

import msgspec

from pathgauge.base.report import SCHEMA_VERSION


def to_json(value: object, indent: int | None = None) -> str:
    """Pure ASCII, so that no console's code page and no control character can change it."""
    text = json.dumps(msgspec.to_builtins(value), separators=(",", ":"))
    return msgspec.json.format(text, indent=indent) if indent else text  # json's own is slow


def result_event(report: object) -> dict[str, object]:
    """The last line of --jsonl: the document, marked like the events before it."""
    return {"event": "result", **msgspec.to_builtins(report)}


def command_document(kind: str, **fields: object) -> dict[str, object]:
    """The JSON of a command that measures nothing."""
    return {"schema": SCHEMA_VERSION, "kind": kind, "ok": True, "error": None, **fields}
