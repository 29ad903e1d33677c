"""What a monitor records between its tests. These are stored formats: only add to them."""

from datetime import datetime
from typing import Literal

from msgspec import Struct

from pathgauge.base.report import SCHEMA_VERSION
from pathgauge.metrics.trace.places import Segment

SLOW_MS = 100  # the FCC's limit for a round trip
Party = Literal["line", "server", "home"]


class _Record(Struct, frozen=True, kw_only=True, tag_field="kind"):
    schema: int = SCHEMA_VERSION
    started_at: datetime


class Minute(_Record, frozen=True, kw_only=True, tag="minute"):
    """The probes of one minute, or of the part of it in which the monitor ran."""

    duration_s: float
    observed_s: float  # in which the line was known to be up, or known to be down
    sent: int  # not during our own tests, or in an outage of the server or the home
    lost: int
    slow: int  # answered after more than SLOW_MS
    median_ms: float | None
    max_ms: float | None
    busy: bool = False  # the household's own traffic may have caused the delay
    # Of the lost probes, those in outages. None in a minute from before version 0.3.
    outage_lost: int | None = None


class HopCount(Struct, frozen=True):
    """What one hop answered while a fault lasted."""

    hop: int
    address: str
    sent: int
    answered: int
    median_ms: float | None


class _Fault(_Record, frozen=True, kw_only=True):
    """While it lasts it is saved again and again, and replaces the one of its kind with its start."""

    duration_s: float
    ended: bool = True  # if not, it is under way or the monitor stopped, and it may have gone on
    # The last hop that it spared and the first that it hit, as far as those are known.
    after_hop: int | None = None
    by_hop: int | None = None
    segment: Segment | None = None
    hops: tuple[HopCount, ...] = ()  # the evidence for that place


class Outage(_Fault, frozen=True, kw_only=True, tag="outage"):
    cause: Party = "line"  # also for one that could not be placed
    # It surely was the line's. Before version 0.3 this meant only that a second target was silent
    # too, so the home may have been the cause. Those outages have no `after_hop`.
    confirmed: bool = False
    # For its last `fallback_s`, the home was online over the uplink with this number.
    fallback_s: float = 0.0
    fallback_uplink: int | None = None


class BadSpell(_Fault, frozen=True, kw_only=True, tag="bad_spell"):
    """A time of loss or added delay. A long one is saved in parts. The minutes count its probes too."""

    cause: Party | None = None  # None if it was not placed, or the household may have caused it
    sent: int
    lost: int
    slow: int  # answered after more than SLOW_MS
    loss_ratio: float
    max_delay_ms: float | None  # the worst round trip
    busy: bool = False  # the household's own traffic was seen


class LineChange(_Record, frozen=True, kw_only=True, tag="line_change"):
    """The home's way to the internet, from now on. Each uplink keeps its number, from 1."""

    change: Literal[
        "first_seen",
        "reconnect",  # a new address from the same provider
        "fallback",  # another uplink than the main line
        "return",  # to the main line
        "new_main",  # the other uplink has become the usual one
        "elsewhere",  # this host is in another network, or behind a VPN
    ]
    uplink: int
    main_uplink: int
    public_address: str | None = None
    first_hops: tuple[str, ...] = ()  # of the provider


class Postponed(_Record, frozen=True, kw_only=True, tag="postponed"):
    """A test that was due, and did not start."""

    cause: Literal["busy", "data_budget", "outage", "disk_full"]
    message: str


Record = Minute | Outage | BadSpell | LineChange | Postponed
