"""The arguments of `measure_trace`, checked before anything is sent."""

from collections.abc import Callable, Sequence
from os import PathLike
from typing import Literal, get_args

from msgspec import Struct

from pathgauge.base.errors import OptionError, check_choice, check_range
from pathgauge.base.report import check_note
from pathgauge.keys.table import MAX_KEY_ID, Key
from pathgauge.metrics.trace.marks import DEFAULT_DSCPS
from pathgauge.metrics.trace.places import check_home_hops
from pathgauge.metrics.trace.results import TraceProgress, TraceProtocol, TraceReport
from pathgauge.net.sync_and_async import StopEvent
from pathgauge.protocols.stamp.tlvs import MAX_DSCP

MAX_DURATION_S = 3600.0  # one report holds all its probes: at most 110,000
WATCH_DURATION_S = 40.0  # long enough to place a loss of 20 %


class _Options(Struct, frozen=True, kw_only=True):
    duration_s: float | None = None  # None is a quick look; with `watch`, it is of each summary
    protocol: TraceProtocol = "udp"
    port: int | None = None  # to which UDP probes go; by default 33434
    home_hops: int = 1  # the routers in the user's own network
    names: bool = True  # look up the hops' names
    marks: bool = False  # also check DSCP, ECN and the MTU
    dscp: int | Sequence[int] | None = None  # check these in place of 46 and 45; implies `marks`
    # For the target's reflector, which tells the public address.
    key: str | Key | None = None
    key_file: str | PathLike[str] | None = None
    key_id: int | None = None
    ip_version: Literal[4, 6] | None = None
    source_address: str | None = None
    interface: str | None = None
    note: str | None = None
    masked: bool = False
    watch: Callable[[TraceReport], object] | None = None  # run on, giving it each summary
    on_progress: Callable[[TraceProgress], object] | None = None
    stop: StopEvent | None = None


class TraceRequest(_Options, frozen=True):
    host: str

    def __repr__(self) -> str:
        return f"TraceRequest({self.host!r}, ...)"  # never the key

    @property
    def dscps(self) -> Sequence[int]:
        """Those to check. There are none if marks are not checked."""
        if self.dscp is not None and not isinstance(self.dscp, Sequence):
            return [self.dscp]
        return self.dscp or (DEFAULT_DSCPS if self.marks else ())

    def __post_init__(self) -> None:
        check_range("duration_s", self.duration_s, 1.0, MAX_DURATION_S, "s")
        check_choice("protocol", self.protocol, get_args(TraceProtocol))
        check_range("port", self.port, 1, 65_535)
        if self.port and self.protocol == "icmp":
            raise OptionError("port", "has no use with ICMP", "Give only one.")
        for dscp in self.dscps:
            check_range("dscp", dscp, 0, MAX_DSCP)
        check_home_hops(self.home_hops)
        check_range("key_id", self.key_id, 0, MAX_KEY_ID)
        check_choice("ip_version", self.ip_version, (None, 4, 6))
        check_note(self.note)
