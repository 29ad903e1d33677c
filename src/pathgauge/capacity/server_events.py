"""What a server tells its operator."""

from datetime import datetime
from typing import Literal

from msgspec import Struct

from pathgauge.capacity.results import CapacityResult


class ServerEvent(Struct, frozen=True, kw_only=True):
    """A test ended, a request was refused, or `count` datagrams were dropped in silence."""

    time: datetime
    event: Literal["test", "refused", "dropped"]
    client: str  # for drops, the latest sender
    cause: str | None = None  # a stable code; None for a test that ended well
    detail: str = ""
    count: int = 1
    key_id: int | None = None
    result: CapacityResult | None = None
