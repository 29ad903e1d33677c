"""Measure what a network path really carries. The names here are the whole public API."""

from importlib import import_module

from pathgauge._version import __version__

TYPE_CHECKING = False  # importing typing would double the time of `pathgauge --version`
if TYPE_CHECKING:
    from pathgauge.capacity.results import (
        CapacityProgress,
        CapacityReport,
        CapacityResult,
        Flow,
        Mode,
        SubInterval,
        Verification,
    )
    from pathgauge.capacity.server_events import ServerEvent
    from pathgauge.capacity.settings import Settings
    from pathgauge.errors import Failure, OptionError, PathgaugeError, UsageError
    from pathgauge.keys.table import Key
    from pathgauge.net.capacity.measure import measure_capacity, measure_capacity_async
    from pathgauge.net.capacity.server import Server
    from pathgauge.net.probes.dns import measure_dns, measure_dns_async
    from pathgauge.net.probes.latency import measure_latency, measure_latency_async
    from pathgauge.net.probes.reflector import Reflector
    from pathgauge.registry.results import (
        DnsReport,
        LatencyReport,
        Metric,
        ProbeProgress,
        ProbeStream,
    )
    from pathgauge.report import Caveat, MeasurementError, Report
    from pathgauge.rtp.analysis import analyze_rtp
    from pathgauge.rtp.results import RtpReport

__all__ = [
    "CapacityProgress",
    "CapacityReport",
    "CapacityResult",
    "Caveat",
    "DnsReport",
    "Failure",
    "Flow",
    "Key",
    "LatencyReport",
    "MeasurementError",
    "Metric",
    "Mode",
    "OptionError",
    "PathgaugeError",
    "ProbeProgress",
    "ProbeStream",
    "Reflector",
    "Report",
    "RtpReport",
    "Server",
    "ServerEvent",
    "Settings",
    "SubInterval",
    "UsageError",
    "Verification",
    "__version__",
    "analyze_rtp",
    "measure_capacity",
    "measure_capacity_async",
    "measure_dns",
    "measure_dns_async",
    "measure_latency",
    "measure_latency_async",
]

# Imported on first use, since start-up time counts.
_HOMES = {
    "capacity.results": (
        "CapacityProgress CapacityReport CapacityResult Flow Mode SubInterval Verification"
    ),
    "capacity.server_events": "ServerEvent",
    "capacity.settings": "Settings",
    "errors": "Failure OptionError PathgaugeError UsageError",
    "net.capacity.measure": "measure_capacity measure_capacity_async",
    "net.capacity.server": "Server",
    "net.probes.dns": "measure_dns measure_dns_async",
    "net.probes.latency": "measure_latency measure_latency_async",
    "net.probes.reflector": "Reflector",
    "registry.results": "DnsReport LatencyReport Metric ProbeProgress ProbeStream",
    "report": "Caveat MeasurementError Report",
    "rtp.analysis": "analyze_rtp",
    "rtp.results": "RtpReport",
    "keys.table": "Key",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        for home, names in _HOMES.items():
            if name in names.split():
                return getattr(import_module(f"pathgauge.{home}"), name)
        raise AttributeError(f"module 'pathgauge' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
