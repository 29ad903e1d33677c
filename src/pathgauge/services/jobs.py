"""A measurement that the exporter or the monitor runs again and again."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from pathgauge.base.errors import OptionError
from pathgauge.metrics.quality.requirements import read_requirements
from pathgauge.net.capacity.request import CapacityRequest
from pathgauge.net.probes.latency import plan_latency
from pathgauge.net.probes.request import LatencyRequest
from pathgauge.net.quality.request import QualityRequest
from pathgauge.net.trace.request import TraceRequest


def _check_latency(**arguments: Any) -> None:
    plan_latency(
        LatencyRequest(**arguments), bool(arguments.get("key") or arguments.get("key_file"))
    )


def _check_quality(**arguments: Any) -> None:
    if path := QualityRequest(**arguments).requirements:
        read_requirements(path)


def _check_dns(**arguments: Any) -> None:
    from pathgauge.metrics.probes.dns_codec import question

    if "name" not in arguments:
        raise OptionError("name", "is missing", 'Add the name to look up: name = "example.org".')
    question(arguments["name"], arguments["type"])


@dataclass(frozen=True)
class JobKind:
    """The kind NAME runs `pathgauge.measure_NAME_async`."""

    check: Callable[..., object]  # raises what the measurement would, before the first run
    fills_path: bool = False  # if so, it runs alone and its load is counted


JOB_KINDS = {
    "capacity": JobKind(CapacityRequest, fills_path=True),
    "quality": JobKind(_check_quality, fills_path=True),
    "latency": JobKind(_check_latency),
    "dns": JobKind(_check_dns),
    "trace": JobKind(TraceRequest),
}


@dataclass(frozen=True)
class Job:
    """One kind of measurement to one target."""

    target: str
    module: str  # the name of its kind
    min_interval_s: float  # from the end of one run to the start of the next
    arguments: dict[str, Any] = field(repr=False)  # of the measuring function; may hold a key

    @property
    def kind(self) -> JobKind:
        return JOB_KINDS[self.module]
