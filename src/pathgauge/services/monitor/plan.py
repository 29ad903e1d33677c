"""What a monitor is asked to do."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pathgauge.base.errors import OptionError, check_range
from pathgauge.base.zones import Zone
from pathgauge.host.addresses import split_target
from pathgauge.keys.table import Key
from pathgauge.metrics.capacity.settings import Settings
from pathgauge.metrics.evidence import timetable
from pathgauge.metrics.evidence.contract import Contract
from pathgauge.metrics.monitor.setup import Load, Setup
from pathgauge.metrics.probes.entries import TwampMode
from pathgauge.net.client_key import client_key
from pathgauge.net.probes.latency import plan_latency
from pathgauge.net.probes.request import LatencyRequest
from pathgauge.net.quality.request import QualityRequest
from pathgauge.net.twamp.client import identity_of
from pathgauge.protocols.stamp.packets import STAMP_PORT
from pathgauge.protocols.twamp.client import Identity
from pathgauge.protocols.udpstp.messages import CONTROL_PORT
from pathgauge.services.jobs import Job

_MAX_OTHER_TARGETS = 4
_LEAST_BUDGET_BYTES = 1_000_000


class Target(NamedTuple):
    host: str
    port: int  # of its reflector


@dataclass(kw_only=True)
class Plan:
    host: str
    history: str
    every_s: float = 3600
    contract: Contract | None = None
    also: tuple[str, ...] = ()
    home_hops: int = 1
    router: bool = False
    reflect_port: int = STAMP_PORT
    twamp: bool = False
    twamp_mode: TwampMode | None = None
    twamp_user: str | None = None
    source_port: int | None = None
    budget_bytes: float | None = None
    with_quality: bool = False
    duration_s: float = Settings().duration_s
    connections: int | None = None
    shared: dict[str, Any] = field(default_factory=dict, repr=False)  # arguments of every test

    def __post_init__(self) -> None:
        check_range("every_s", self.every_s, float(timetable.LEAST_INTERVAL_S), 31 * 86_400.0, "s")
        check_range("reflect_port", self.reflect_port, 1, 65_535)
        check_range("budget_bytes", self.budget_bytes, float(_LEAST_BUDGET_BYTES), 1e18, "bytes")
        check_range("duration_s", self.duration_s, 1, 20, "s")
        if len(self.also) > _MAX_OTHER_TARGETS:
            raise OptionError(
                "also", "is given too often", f"Give up to {_MAX_OTHER_TARGETS} hosts."
            )
        probes = {e: getattr(self, e) for e in ("twamp", "twamp_mode", "twamp_user", "source_port")}
        has_key = bool(self.shared.get("key") or self.shared.get("key_file"))
        plan_latency(LatencyRequest(self.host, **probes), has_key)  # for its errors
        for job in map(self.job, self.modules):
            job.kind.check(**job.arguments)

    @property
    def modules(self) -> list[str]:
        return ["capacity", "quality"] if self.with_quality else ["capacity"]

    def job(self, module: str, limit_mbps: int | None = None) -> Job:
        arguments = self.shared | {"host": self.host, "home_hops": self.home_hops}
        if module == "capacity":
            arguments |= {"duration_s": self.duration_s, "connections": self.connections}
            arguments["locate"] = True
        if limit_mbps:
            arguments["max_bandwidth_mbps"] = limit_mbps
        return Job("", module, 0, arguments)

    def setup(self, zone: Zone) -> Setup:
        quality_s = QualityRequest(self.host).duration_s * 4 / 3  # a third of it has two loads
        loads = {
            "capacity": Load("capacity", 2 * self.duration_s, 2, self.connections or 1),
            "quality": Load("quality", quality_s, 4),
        }
        return Setup(
            zone=zone,
            loads=tuple(loads[each] for each in self.modules),
            every_s=self.every_s,
            contract=self.contract,
            budget_bytes=self.budget_bytes,
            max_mbps=self.shared.get("max_bandwidth_mbps"),
            home_hops=self.home_hops,
            targets=len(self.targets()),
            is_keyed=bool(self.key()) and not (self.twamp and self.twamp_mode == "open"),
            is_twamp=self.twamp,
        )

    def key(self) -> Key | None:
        return client_key(*map(self.shared.get, ("key", "key_file", "key_id")))

    def identity(self) -> Identity:
        return identity_of(self.key(), self.twamp_mode, self.twamp_user)

    def targets(self) -> list[Target]:
        server = Target(split_target(self.host, CONTROL_PORT)[0], self.reflect_port)
        return [server, *(Target(*split_target(each, STAMP_PORT)) for each in self.also)]
