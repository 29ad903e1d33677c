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
    from pathgauge.net.capacity import measure_capacity, measure_capacity_async
    from pathgauge.net.dns import measure_dns, measure_dns_async
    from pathgauge.net.latency import measure_latency, measure_latency_async
    from pathgauge.net.reflector import Reflector
    from pathgauge.net.server import Server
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
    from pathgauge.udpstp.keys import Key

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
    "net.capacity": "measure_capacity measure_capacity_async",
    "net.server": "Server",
    "net.dns": "measure_dns measure_dns_async",
    "net.latency": "measure_latency measure_latency_async",
    "net.reflector": "Reflector",
    "registry.results": "DnsReport LatencyReport Metric ProbeProgress ProbeStream",
    "report": "Caveat MeasurementError Report",
    "rtp.analysis": "analyze_rtp",
    "rtp.results": "RtpReport",
    "udpstp.keys": "Key",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        for home, names in _HOMES.items():
            if name in names.split():
                return getattr(import_module(f"pathgauge.{home}"), name)
        raise AttributeError(f"module 'pathgauge' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
