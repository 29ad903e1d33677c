"""What a monitor's decisions start from."""

from typing import Literal, NamedTuple

from msgspec import Struct, field

from pathgauge.base.zones import Zone
from pathgauge.metrics.capacity.results import CapacityReport
from pathgauge.metrics.evidence.contract import Contract

# This host's own way out. "withdrawn": the link is up, but the router has taken back its IPv6 route.
Link = Literal["up", "withdrawn", "down"]


class Load(NamedTuple):
    """One kind of test."""

    module: str
    load_s: float  # at most
    loads: int
    connections: int = 1


class Setup(Struct, frozen=True, kw_only=True):
    zone: Zone
    loads: tuple[Load, ...]  # run in a row
    every_s: float = 3600
    contract: Contract | None = None
    budget_bytes: float | None = None
    max_mbps: int | None = None
    home_hops: int = 1
    targets: int = 1
    is_keyed: bool = False
    is_twamp: bool = False


class Past(Struct, frozen=True, kw_only=True):
    """From the history."""

    reports: list[CapacityReport] = field(default_factory=list)
    spending: dict[str, int] = field(default_factory=dict)  # bytes, by month
    has_had_replies: bool = False
    uplinks: str | None = None  # the latest `RememberUplinks`


class Reading(Struct, gc=False):
    now_s: float  # on a clock that is never set. All other times in seconds are on it too.
    wall_s: float
    # A step forward from this wall time is time that passed, and no correction. That holds if the
    # wall clock is synchronised, or if the other clock stands still while the host sleeps.
    is_trusted: bool = False
    link: Link = "up"  # needed only while `MonitorCore.is_quiet`
