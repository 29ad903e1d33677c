"""What a server has done since it started, and what it holds now."""

from msgspec import Struct

from pathgauge.capacity.settings import Direction


class ServerCounts(Struct, frozen=True, kw_only=True):
    tests: dict[tuple[Direction, str | None], int]  # ended, by failure; None if they ended well
    refusals: dict[str, int]  # by cause
    drops: dict[str, int]
    ip_bytes: dict[Direction, int]  # of load, running tests included
    running_tests: int
    max_tests: int
    reserved_mbps: dict[Direction, int]
    max_bandwidth_mbps: int | None
