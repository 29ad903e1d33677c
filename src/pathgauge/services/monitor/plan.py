"""What a monitor is asked to do, and what it remembers of its latest tests."""

from dataclasses import dataclass, field
from typing import Any

from pathgauge.base.errors import OptionError, check_range
from pathgauge.base.zones import Zone
from pathgauge.host.addresses import split_target
from pathgauge.metrics.capacity.results import CapacityReport
from pathgauge.metrics.capacity.settings import Settings
from pathgauge.metrics.evidence import rules, runs, timetable
from pathgauge.metrics.evidence.contract import Contract
from pathgauge.metrics.evidence.runs import Run
from pathgauge.metrics.probes.entries import TwampMode
from pathgauge.net.client_key import client_key
from pathgauge.net.probes.latency import plan_latency
from pathgauge.net.probes.request import LatencyRequest
from pathgauge.net.quality.request import QualityRequest
from pathgauge.net.twamp.client import identity_of
from pathgauge.protocols.stamp.packets import STAMP_PORT
from pathgauge.protocols.udpstp.messages import CONTROL_PORT
from pathgauge.services.jobs import Job
from pathgauge.services.monitor.watcher import Target

REMEMBERED_S = 3 * 86_400  # a timetable looks back no further than yesterday
_MAX_OTHER_TARGETS = 4
_LEAST_BUDGET_BYTES = 1_000_000
_RETRY_S = 300  # after a test that could not start, if the interval is longer


@dataclass(kw_only=True)
class Plan:
    host: str
    history: str
    every_s: float = 3600
    contract: Contract | None = None
    also: tuple[str, ...] = ()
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
        for job in self.jobs():
            job.kind.check(**job.arguments)

    def jobs(self) -> list[Job]:
        arguments = self.shared | {"host": self.host}
        capacity = arguments | {"duration_s": self.duration_s, "connections": self.connections}
        jobs = [Job("", "capacity", 0, capacity)]
        if self.with_quality:
            jobs.append(Job("", "quality", 0, arguments))
        return jobs

    def load(self, job: Job) -> tuple[float, int]:
        """The seconds of load in a job at most, and the number of its loads."""
        whole_s = QualityRequest(self.host).duration_s  # a third of it has two loads
        return {"capacity": (2 * self.duration_s, 2), "quality": (whole_s * 4 / 3, 4)}[job.module]

    def targets(self) -> list[Target]:
        key = client_key(*map(self.shared.get, ("key", "key_file", "key_id")))
        server = Target(
            split_target(self.host, CONTROL_PORT)[0],
            self.reflect_port,
            key.secret.encode() if key else None,
            identity_of(key, self.twamp_mode, self.twamp_user) if self.twamp else None,
            self.source_port,
        )
        # The others get no key: they may be strangers.
        return [server, *(Target(*split_target(each, STAMP_PORT), None) for each in self.also)]


class Memory:
    """The latest capacity tests, from which the next one follows."""

    def __init__(self, plan: Plan, zone: Zone) -> None:
        self._plan, self._zone = plan, zone
        self._attempts_s: list[float] = []
        self._usable: list[Run] = []
        self._could_not_start = False
        self.line_mbps: dict[str, float] = {}
        self.cost_bytes = 0  # of the latest test that ran

    def add(self, report: CapacityReport) -> None:
        found, at_s = list(runs.runs_of(report)), report.started_at.timestamp()
        self._attempts_s = [*(e for e in self._attempts_s if e > at_s - REMEMBERED_S), at_s]
        self._usable = [each for each in self._usable if each.at_s > at_s - REMEMBERED_S]
        self._could_not_start = not report.results
        self.cost_bytes = report.ip_bytes or self.cost_bytes
        self.line_mbps |= {each.direction: each.mbps for each in found if each.mbps}
        if contract := self._plan.contract:
            level_mbps = rules.RULES[contract.rule].highest_level_mbps
            wanted = [each for each in found if each.direction in contract.speeds]
            if all(runs.counts(e, level_mbps(contract.speeds[e.direction])) for e in wanted):
                self._usable += wanted[:1]

    @property
    def has_own_timetable(self) -> bool:
        return self._plan.contract is None or self._plan.contract.rule == "plain"

    @property
    def latest_s(self) -> float | None:
        return self._attempts_s[-1] if self._attempts_s else None

    def due_s(self, now_s: float) -> float:
        attempts_s = [each for each in self._attempts_s if each <= now_s]  # the clock may go back
        if self.has_own_timetable:
            every_s = (
                min(self._plan.every_s, _RETRY_S) if self._could_not_start else self._plan.every_s
            )
            return timetable.plain(now_s, attempts_s, every_s)
        if self._plan.contract and self._plan.contract.rule == "fcc":
            return timetable.fcc(now_s, attempts_s, self._zone)
        return timetable.bnetza(now_s, attempts_s, self._usable, self._zone)
