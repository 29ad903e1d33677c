"""The arguments of `measure_capacity`, checked before anything is sent."""

from collections.abc import Callable, Sequence
from os import PathLike
from typing import Literal

from msgspec.structs import force_setattr

from pathgauge.base.errors import OptionError, check_choice, check_range
from pathgauge.base.report import check_note
from pathgauge.engine.choice import EngineChoice
from pathgauge.host.sockets import check_can_mark
from pathgauge.keys.table import MAX_KEY_ID, Key
from pathgauge.metrics.capacity.analysis.quick import MAX_DURATION_S, quick_settings
from pathgauge.metrics.capacity.load import DEFAULT_PACKET_BYTES
from pathgauge.metrics.capacity.results import CapacityProgress
from pathgauge.metrics.capacity.settings import ECT_BITS, RANGES, Algorithm, Settings
from pathgauge.metrics.trace.places import check_home_hops
from pathgauge.net.capacity.hooks import Hooks
from pathgauge.net.sync_and_async import StopEvent
from pathgauge.protocols.udpstp.messages import MAX_BANDWIDTH_FIELD_MBPS
from pathgauge.protocols.udpstp.server.policy import MAX_CONNECTIONS
from pathgauge.protocols.udpstp.wires import CHANNELS, check_auth_mode, wire_named


class Unset(int):
    """A default that can be told from the same number, given by the user."""


class _Options(Settings, frozen=True, kw_only=True):
    # While both are left unset, the test may restart with deeper ones.
    low_delay_ms: int = Unset(Settings().low_delay_ms)
    upper_delay_ms: int = Unset(Settings().upper_delay_ms)
    algorithm: Algorithm = "tracking"  # B or C runs where the server does not have it
    # None is the RFC's 10, which the tracking search may raise. A number is kept as it is.
    sequence_errors: int | None = None  # type: ignore[assignment]
    adaptive_sequence_errors: bool = True
    ecn: int | Literal["ect0", "ect1"] = 0  # type: ignore[assignment]
    direction: Literal["down", "up", "both"] = "both"
    key: str | Key | None = None
    key_file: str | PathLike[str] | None = None
    ip_version: Literal[4, 6] | None = None
    engine: EngineChoice = "auto"
    verify: bool = False
    locate: bool = False  # probe the hops during the load, to find the bottleneck
    home_hops: int = 1  # the routers in the user's own network
    min_capacity_mbps: float | None = None
    note: str | None = None
    masked: bool = False
    on_progress: Callable[[CapacityProgress], object] | None = None
    wait_for_turn: bool = True  # while another test of this host uses the same interface
    on_wait: Callable[[], object] | None = None  # called once, if it has to wait
    stop: StopEvent | None = None


class CapacityRequest(_Options, frozen=True):
    host: str | Sequence[str]

    def __repr__(self) -> str:
        return f"CapacityRequest({self.host!r}, ...)"  # never the key

    @property
    def hosts(self) -> list[str]:
        return [self.host] if isinstance(self.host, str) else list(self.host)

    @property
    def connection_count(self) -> int:
        return int(self.connections or len(self.hosts))

    @property
    def has_own_thresholds(self) -> bool:
        return not (isinstance(self.low_delay_ms, Unset) and isinstance(self.upper_delay_ms, Unset))

    @property
    def hooks(self) -> Hooks | None:
        return None

    @property
    def pins_size_bits(self) -> bool:
        """Whether a refusal of the jumbo or traditional-MTU bit is final."""
        return False

    @property
    def may_ignore_marks(self) -> bool:
        """Whether the load can be ECT without a CE threshold."""
        return False

    def settings(self, key: Key | None, quick: bool = False) -> Settings:
        values = {name: getattr(self, name) for name in Settings.__struct_fields__}
        for name, (least, most, _) in RANGES.items():
            if values[name] is not None:
                values[name] = (int if isinstance(least + most, int) else float)(values[name])
        if self.algorithm == "tracking" and self.rate_mbps:  # there is no search at a fixed rate
            values["algorithm"] = "b"
        # A request that names a starting rate has no way to ask for an adaptive threshold.
        may_adapt = self.sequence_errors is None and self.start_rate_mbps is None
        values["adaptive_sequence_errors"] &= may_adapt and values["algorithm"] == "tracking"
        if self.sequence_errors is None:
            del values["sequence_errors"]
        if self.ecn in ECT_BITS.values() and not self.may_ignore_marks:
            values["ce_threshold"] = values["ce_threshold"] or 1  # any mark is congestion
        values["auth_mode"] *= key is not None
        values["key_id"] = key.id if key else None
        values["connections"] = self.connection_count
        values["min_connections"] = int(self.min_connections or self.connection_count)
        values["traditional_mtu"] |= DEFAULT_PACKET_BYTES < (self.packet_bytes or 0) <= 1500
        values["quick"], values["wire"] = quick, wire_named("wire", self.wire)
        settings = Settings(**values)
        step_ms = CHANNELS[settings.wire].sub_interval_step_ms
        return quick_settings(settings, step_ms) if quick else settings

    def __post_init__(self) -> None:
        if isinstance(self.ecn, str):
            check_choice("ecn", self.ecn, tuple(ECT_BITS))
            force_setattr(self, "ecn", ECT_BITS[self.ecn])
        for name, limits in RANGES.items():
            check_range(name, getattr(self, name), *limits)
        check_choice("direction", self.direction, ("down", "up", "both"))
        check_choice("algorithm", self.algorithm, ("tracking", "b", "c"))
        check_choice("ip_version", self.ip_version, (None, 4, 6))
        check_auth_mode("auth_mode", self.auth_mode, wire_named("wire", self.wire))
        check_range("key_id", self.key_id, 0, MAX_KEY_ID)
        if not 0 < len(self.hosts) <= MAX_CONNECTIONS:
            raise OptionError("host", "is missing", f"Give 1 to {MAX_CONNECTIONS} hosts.")
        check_range("connections", self.connections, len(self.hosts), MAX_CONNECTIONS)
        count = self.connection_count
        check_range("min_connections", self.min_connections, 1, count)
        most_mbps = MAX_BANDWIDTH_FIELD_MBPS * count
        check_range("max_bandwidth_mbps", self.max_bandwidth_mbps, count, most_mbps, "Mbit/s")
        top_mbps = float(self.max_bandwidth_mbps or RANGES["rate_mbps"][1])
        for name in ("rate_mbps", "start_rate_mbps"):
            check_range(name, getattr(self, name), 0.5 * count, top_mbps, "Mbit/s")
        check_range("min_capacity_mbps", self.min_capacity_mbps, 0.0, 1e6, "Mbit/s")
        check_home_hops(self.home_hops)
        self._check_together()
        check_can_mark(self.dscp)
        check_can_mark(int(self.ecn or 0), "ecn")
        check_note(self.note)

    def _check_whole_sub_intervals(self) -> None:
        if self.duration_s * 1000 % self.sub_interval_ms:  # RFC 9097 §5.3
            hint = f"The duration, {self.duration_s:g} s, must be a whole number of sub-intervals."
            raise OptionError("sub_interval_ms", f"cannot be {self.sub_interval_ms:g} ms", hint)

    def _check_together(self) -> None:
        for name in ("start_rate_mbps", "quick", "verify"):
            if self.rate_mbps and getattr(self, name):
                raise OptionError(name, "has no use at a fixed rate", "Give only one.")
        if self.quick and self.duration_s > MAX_DURATION_S:
            hint = f"A quick test runs on for {MAX_DURATION_S} s at most."
            raise OptionError("duration_s", f"cannot be {self.duration_s:g} s", hint)
        if self.low_delay_ms > self.upper_delay_ms:
            hint = f"Keep it at or under the upper threshold, {self.upper_delay_ms} ms."
            raise OptionError("low_delay_ms", f"cannot be {self.low_delay_ms:g} ms", hint)
        self._check_whole_sub_intervals()
        channel = CHANNELS[wire_named("wire", self.wire)]
        if self.sub_interval_ms % channel.sub_interval_step_ms:
            hint = f"In {channel.title} it is whole seconds."
            raise OptionError("sub_interval_ms", f"cannot be {self.sub_interval_ms:g} ms", hint)
        if self.feedback_interval_ms > min(self.sub_interval_ms, self.timeout_s * 500):
            hint = "Keep it within one sub-interval, and within half the timeout."
            problem = f"cannot be {self.feedback_interval_ms:g} ms"
            raise OptionError("feedback_interval_ms", problem, hint)
        if self.auth_mode > 1 and self.key is None and self.key_file is None:
            hint = "Give --key-file or set PATHGAUGE_KEY."
            raise OptionError("auth_mode", f"{self.auth_mode} needs a key", hint)
