"""Results as JSON."""

import json
from collections.abc import Iterator

import msgspec

from pathgauge.base.report import SCHEMA_VERSION

_PIECE_ITEMS = 1000


def to_json(value: object, indent: int | None = None) -> str:
    """Pure ASCII, so that no console's code page and no control character can change it."""
    text = json.dumps(msgspec.to_builtins(value), separators=(",", ":"))
    return msgspec.json.format(text, indent=indent) if indent else text  # json's own is slow


def json_pieces(document: msgspec.Struct) -> Iterator[str]:
    """What `to_json` gives with an indent of 2, and a newline. A long list is never held as text."""
    fields = msgspec.structs.asdict(document)
    long = {name: e for name, e in fields.items() if isinstance(e, list) and len(e) > _PIECE_ITEMS}
    rest = to_json(msgspec.structs.replace(document, **{name: [] for name in long}), indent=2)
    for name, items in long.items():
        before, start, rest = rest.partition(f'\n  "{name}": [')
        yield before + start
        for at in range(0, len(items), _PIECE_ITEMS):
            inner = to_json(items[at : at + _PIECE_ITEMS], indent=2)[1:-2]
            yield ("," if at else "") + inner.replace("\n", "\n  ")
        yield "\n  "
    yield f"{rest}\n"


def result_event(report: object) -> dict[str, object]:
    """The last line of --jsonl: the document, marked like the events before it."""
    return {"event": "result", **msgspec.to_builtins(report)}


def command_document(kind: str, **fields: object) -> dict[str, object]:
    """The JSON of a command that measures nothing."""
    return {"schema": SCHEMA_VERSION, "kind": kind, "ok": True, "error": None, **fields}
