"""The arguments of `measure_quality`, checked before anything is sent."""

from collections.abc import Callable
from os import PathLike
from typing import Literal

from msgspec import Struct
from msgspec.structs import replace

from pathgauge.base.errors import check_choice, check_range
from pathgauge.base.report import check_note
from pathgauge.engine.choice import EngineChoice
from pathgauge.keys.table import Key
from pathgauge.metrics.capacity.filling import BOUND_MS
from pathgauge.metrics.capacity.settings import Settings
from pathgauge.metrics.quality.results import Grade, QualityProgress
from pathgauge.metrics.quality.scores import GRADES
from pathgauge.metrics.trace.places import check_home_hops
from pathgauge.net.capacity.request import CapacityRequest
from pathgauge.net.sync_and_async import StopEvent
from pathgauge.protocols.udpstp.client.probe_connection import FEEDBACK_INTERVAL_MS
from pathgauge.protocols.udpstp.server.admission import PROBE_FLOW_MBPS

DURATION_RANGE_S = (15, 110)  # phases of 2 s; and within a default server's longest test
PROBE_OVERTIME_S = 10  # so that the probes outlast a run that is late
_USUAL = Settings()


class _Options(Struct, frozen=True, kw_only=True):
    duration_s: int = 30  # the whole run takes no longer, unless the path stalls
    requirements: str | PathLike[str] | None = None  # a file, in place of the built-in ones
    min_grade: Grade | None = None
    home_hops: int = 1  # the routers in the user's own network
    key: str | Key | None = None
    key_file: str | PathLike[str] | None = None
    key_id: int | None = None
    auth_mode: int = _USUAL.auth_mode
    max_bandwidth_mbps: int | None = None
    packet_bytes: int | None = None
    timeout_s: float = _USUAL.timeout_s
    ip_version: Literal[4, 6] | None = None
    source_address: str | None = None
    interface: str | None = None
    engine: EngineChoice = "auto"
    note: str | None = None
    masked: bool = False
    on_progress: Callable[[QualityProgress], object] | None = None
    on_wait: Callable[[], object] | None = None  # called once, if another test has the interface
    stop: StopEvent | None = None


class QualityRequest(_Options, frozen=True):
    host: str

    def __repr__(self) -> str:
        return f"QualityRequest({self.host!r}, ...)"  # never the key

    def __post_init__(self) -> None:
        check_range("duration_s", self.duration_s, *DURATION_RANGE_S, "s")
        check_choice("min_grade", self.min_grade, (None, *GRADES))
        check_home_hops(self.home_hops)
        check_note(self.note)
        self._test(_USUAL.duration_s, self.max_bandwidth_mbps)  # checks the other options

    def probe_flow(self) -> CapacityRequest:
        duration_s = int(self.duration_s) + PROBE_OVERTIME_S
        flow = self._test(duration_s, PROBE_FLOW_MBPS, feedback_interval_ms=FEEDBACK_INTERVAL_MS)
        # A server may have given up by then, and a longer wait would pass for a longer stall.
        return replace(flow, timeout_s=min(self.timeout_s, _USUAL.timeout_s))

    def load(self, duration_s: int) -> CapacityRequest:
        """Equal thresholds at the bound ask the server for the load that fills the buffer."""
        return self._test(
            duration_s, self.max_bandwidth_mbps, low_delay_ms=BOUND_MS, upper_delay_ms=BOUND_MS
        )

    def _test(
        self,
        duration_s: int,
        max_bandwidth_mbps: int | None,
        feedback_interval_ms: int = _USUAL.feedback_interval_ms,
        low_delay_ms: int = _USUAL.low_delay_ms,
        upper_delay_ms: int = _USUAL.upper_delay_ms,
    ) -> CapacityRequest:
        return CapacityRequest(
            self.host,
            duration_s=duration_s,
            max_bandwidth_mbps=max_bandwidth_mbps,
            feedback_interval_ms=feedback_interval_ms,
            low_delay_ms=low_delay_ms,
            upper_delay_ms=upper_delay_ms,
            key=self.key,
            key_file=self.key_file,
            key_id=self.key_id,
            auth_mode=self.auth_mode,
            packet_bytes=self.packet_bytes,
            timeout_s=self.timeout_s,
            ip_version=self.ip_version,
            source_address=self.source_address,
            interface=self.interface,
        )
