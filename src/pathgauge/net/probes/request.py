"""The arguments of `measure_latency` and `measure_dns`, checked before anything is sent."""

from collections.abc import Callable, Sequence
from os import PathLike
from typing import Literal, get_args

from msgspec import Struct

from pathgauge.base.errors import OptionError, check_choice, check_range
from pathgauge.base.report import check_note
from pathgauge.host.sockets import check_can_mark
from pathgauge.keys.table import MAX_KEY_ID, Key
from pathgauge.metrics.probes.entries import TwampMode
from pathgauge.metrics.probes.results import DnsReport, LatencyReport, ProbeProgress
from pathgauge.net.sync_and_async import StopEvent
from pathgauge.protocols.stamp.packets import MAX_PAYLOAD_BYTES
from pathgauge.protocols.twamp.messages import MAX_USER_BYTES

DEFAULT_METRICS = (1, 2, 3)
MAX_PROBES = 1_000_000  # of one stream in one report, which holds them all in memory


class ProbeOptions(Struct, frozen=True, kw_only=True):
    """An option left as None keeps the entry's value. Any other value may make a metric custom."""

    duration_s: float = 10.0  # with `watch`, of each summary
    interval_s: float | None = None  # between probes; of a Poisson stream, the mean
    timeout_s: float | None = None  # Tmax
    dscp: int | None = None
    hop_limit: int | None = None
    raw: bool = False  # keep each probe's singleton
    ip_version: Literal[4, 6] | None = None
    source_address: str | None = None
    interface: str | None = None
    note: str | None = None
    masked: bool = False
    on_progress: Callable[[ProbeProgress], object] | None = None
    stop: StopEvent | None = None

    def changes(self) -> dict[str, float]:
        names = ("interval_s", "timeout_s", "dscp", "hop_limit")
        return {name: value for name in names if (value := getattr(self, name)) is not None}

    def check_size(self, interval_s: float) -> None:
        if interval_s and self.duration_s / interval_s > MAX_PROBES:
            hint = f"One report holds {MAX_PROBES} probes at most. --watch runs on without a limit."
            raise OptionError("duration_s", f"cannot be {self.duration_s:g} s", hint)

    def __post_init__(self) -> None:
        check_range("duration_s", self.duration_s, 0.01, 7 * 86_400.0, "s")
        check_range("timeout_s", self.timeout_s, 0.001, 60.0, "s")
        check_range("dscp", self.dscp, 0, 63)
        check_can_mark(self.dscp)
        check_range("hop_limit", self.hop_limit, 1, 255)
        check_choice("ip_version", self.ip_version, (None, 4, 6))
        check_note(self.note)


class _LatencyOptions(ProbeOptions, frozen=True, kw_only=True):
    metrics: Sequence[int | str] = DEFAULT_METRICS  # ids or names in the registry
    icmp: bool = False  # measure by ICMP echo, which needs no reflector: entries 18 to 21
    payload_bytes: int | None = None
    count: int | None = None  # of ICMP requests, in place of the duration
    key: str | Key | None = None
    key_file: str | PathLike[str] | None = None
    key_id: int | None = None
    stateful: bool | None = None  # whether the reflector counts; by default we find out
    require_session_id: bool = False  # ignore replies whose SSID is 0 (RFC 8972 §3)
    calibrate: bool = False  # on loopback first; without a host, on loopback alone
    watch: Callable[[LatencyReport], object] | None = None  # run on, giving it each summary
    source_port: int | None = None
    twamp: bool = False  # set up the streams by TWAMP-Control; the host's port is then a TCP one
    twamp_mode: TwampMode | None = None  # by default open, and with a key authenticated
    twamp_user: str | None = None  # by default the key's name, or else its id


class LatencyRequest(_LatencyOptions, frozen=True):
    host: str | None = None

    def __repr__(self) -> str:
        return f"LatencyRequest({self.host!r}, ...)"  # never the key

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("interval_s", self.interval_s, 0.0, 3600.0, "s")
        check_range("payload_bytes", self.payload_bytes, 8, MAX_PAYLOAD_BYTES, "bytes")
        check_range("count", self.count, 1, 65_535)
        check_range("key_id", self.key_id, 0, MAX_KEY_ID)
        check_range("source_port", self.source_port, 1, 65_535)
        check_choice("twamp_mode", self.twamp_mode, (None, *get_args(TwampMode)))
        for name in ("twamp_mode", "twamp_user"):
            if getattr(self, name) is not None and not self.twamp:
                raise OptionError(name, "has no use without TWAMP", "Add --twamp.")
        if self.icmp and self.twamp:
            raise OptionError("icmp", "cannot go with TWAMP", "Give only one.")
        user = self.twamp_user or ""
        if not user.isprintable() or len(user.encode()) > MAX_USER_BYTES:
            raise OptionError("twamp_user", "is not a name", f"Give up to {MAX_USER_BYTES} bytes.")
        if self.host is None and not self.calibrate:
            raise OptionError("host", "is missing", "Name a reflector, or pass --calibrate.")
        if self.count and self.watch:
            raise OptionError("count", "has no use in a run without an end", "Give only one.")


class _DnsOptions(ProbeOptions, frozen=True, kw_only=True):
    server: str | None = None  # ADDR[:PORT]; by default the system's resolver
    type: str = "A"
    source_port: int | None = None  # the entries fix it at 53
    watch: Callable[[DnsReport], object] | None = None


class DnsRequest(_DnsOptions, frozen=True):
    name: str

    def __post_init__(self) -> None:
        super().__post_init__()
        # With a shorter interval, the 16-bit query ids would run out within the longest timeout.
        check_range("interval_s", self.interval_s, 0.002, 3600.0, "s")
        check_range("source_port", self.source_port, 1, 65_535)
