"""Time inside pathgauge is whole nanoseconds."""

from datetime import UTC, datetime, timedelta

from msgspec import Struct

NS_PER_US = 1_000
NS_PER_MS = 1_000_000
NS_PER_S = 1_000_000_000


class Now(Struct, frozen=True, gc=False):
    """Both clocks, read together. Durations use the monotonic one alone."""

    monotonic_ns: int
    wall_ns: int

    @property
    def unix_s(self) -> int:
        return self.wall_ns // NS_PER_S

    @property
    def wall_offset_ns(self) -> int:
        return self.wall_ns - self.monotonic_ns


def to_ns(seconds: float) -> int:
    return round(seconds * NS_PER_S)


def to_datetime(wall_ns: int) -> datetime:
    return datetime(1970, 1, 1, tzinfo=UTC) + timedelta(microseconds=wall_ns // NS_PER_US)


def to_mbps(ip_bytes: float, duration_ns: int) -> float:
    return ip_bytes * 8_000 / duration_ns if duration_ns else 0.0


class ClockState(Struct, frozen=True):
    """What a host knows of its wall clock."""

    synchronised: bool
    error_ns: int
    offset_ns: int | None = None
