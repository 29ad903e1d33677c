"""What a server tells its operator."""

from datetime import datetime
from typing import Literal

from msgspec import Struct

from pathgauge.metrics.capacity.results import CapacityResult
from pathgauge.metrics.capacity.settings import Direction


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


class ServerCounts(Struct, frozen=True, kw_only=True):
    """What a server has done since it started, and what it holds now."""

    tests: dict[tuple[Direction, str | None], int]  # ended, by failure; None if they ended well
    refusals: dict[str, int]  # by cause
    drops: dict[str, int]
    ip_bytes: dict[Direction, int]  # of load, running tests included
    running_tests: int
    max_tests: int
    reserved_mbps: dict[Direction, int]
    max_bandwidth_mbps: int | None
