"""Records that were made while the host's clock was wrong."""

from datetime import UTC, datetime, timedelta
from typing import Any, TypeVar

from msgspec import Struct
from msgspec.structs import replace

T = TypeVar("T")

# No result is older than pathgauge, so an earlier time is from a clock that was never set.
EARLIEST_TRUE_S = datetime(2020, 1, 1, tzinfo=UTC).timestamp()


def retimed(value: T, step_ms: int) -> T:
    """A result or record, with all of its times moved."""
    moved: Any = value
    if isinstance(value, datetime):
        moved = value + timedelta(milliseconds=step_ms)
    elif isinstance(value, list):
        moved = [retimed(each, step_ms) for each in value]
    elif isinstance(value, Struct):
        fields = {name: retimed(getattr(value, name), step_ms) for name in value.__struct_fields__}
        moved = replace(value, **fields)
    result: T = moved
    return result
