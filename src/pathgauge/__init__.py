"""Measure what a network path really carries. The names here are the whole public API."""

from importlib import import_module

from pathgauge._version import __version__ as __version__

TYPE_CHECKING = False  # importing typing would double the time of `pathgauge --version`
if TYPE_CHECKING:  # "as" marks a name as public for type checkers
    from pathgauge.base.caveats import Caveat as Caveat
    from pathgauge.base.errors import Failure as Failure
    from pathgauge.base.errors import OptionError as OptionError
    from pathgauge.base.errors import PathgaugeError as PathgaugeError
    from pathgauge.base.errors import UsageError as UsageError
    from pathgauge.base.report import MeasurementError as MeasurementError
    from pathgauge.base.report import Report as Report
    from pathgauge.captures.rtp.analysis import analyze_rtp as analyze_rtp
    from pathgauge.captures.rtp.results import RtpReport as RtpReport
    from pathgauge.captures.tcp.analysis import analyze_tcp as analyze_tcp
    from pathgauge.captures.tcp.results import TcpReport as TcpReport
    from pathgauge.keys.table import Key as Key
    from pathgauge.metrics.capacity.conditions import Conditions as Conditions
    from pathgauge.metrics.capacity.results import CapacityProgress as CapacityProgress
    from pathgauge.metrics.capacity.results import CapacityReport as CapacityReport
    from pathgauge.metrics.capacity.results import CapacityResult as CapacityResult
    from pathgauge.metrics.capacity.results import Flow as Flow
    from pathgauge.metrics.capacity.results import Mode as Mode
    from pathgauge.metrics.capacity.results import SubInterval as SubInterval
    from pathgauge.metrics.capacity.results import Verification as Verification
    from pathgauge.metrics.capacity.server_events import ServerEvent as ServerEvent
    from pathgauge.metrics.capacity.settings import Settings as Settings
    from pathgauge.metrics.probes.results import DnsReport as DnsReport
    from pathgauge.metrics.probes.results import LatencyReport as LatencyReport
    from pathgauge.metrics.probes.results import Metric as Metric
    from pathgauge.metrics.probes.results import ProbeProgress as ProbeProgress
    from pathgauge.metrics.probes.results import ProbeStream as ProbeStream
    from pathgauge.metrics.quality.results import QualityPhase as QualityPhase
    from pathgauge.metrics.quality.results import QualityProgress as QualityProgress
    from pathgauge.metrics.quality.results import QualityReport as QualityReport
    from pathgauge.metrics.trace.places import Place as Place
    from pathgauge.metrics.trace.results import Finding as Finding
    from pathgauge.metrics.trace.results import Hop as Hop
    from pathgauge.metrics.trace.results import TraceProgress as TraceProgress
    from pathgauge.metrics.trace.results import TraceReport as TraceReport
    from pathgauge.net.capacity.measure import measure_capacity as measure_capacity
    from pathgauge.net.capacity.measure import measure_capacity_async as measure_capacity_async
    from pathgauge.net.capacity.server import Server as Server
    from pathgauge.net.probes.dns import measure_dns as measure_dns
    from pathgauge.net.probes.dns import measure_dns_async as measure_dns_async
    from pathgauge.net.probes.latency import measure_latency as measure_latency
    from pathgauge.net.probes.latency import measure_latency_async as measure_latency_async
    from pathgauge.net.probes.reflector import Reflector as Reflector
    from pathgauge.net.quality.measure import measure_quality as measure_quality
    from pathgauge.net.quality.measure import measure_quality_async as measure_quality_async
    from pathgauge.net.trace.measure import measure_trace as measure_trace
    from pathgauge.net.trace.measure import measure_trace_async as measure_trace_async

# The public names by module. Each is imported on first use, to keep start-up fast.
_NAMES_BY_MODULE = {
    "metrics.capacity.results": (
        "CapacityProgress CapacityReport CapacityResult Flow Mode SubInterval Verification"
    ),
    "metrics.capacity.server_events": "ServerEvent",
    "metrics.capacity.settings": "Settings",
    "base.errors": "Failure OptionError PathgaugeError UsageError",
    "net.capacity.measure": "measure_capacity measure_capacity_async",
    "net.capacity.server": "Server",
    "net.probes.dns": "measure_dns measure_dns_async",
    "net.probes.latency": "measure_latency measure_latency_async",
    "net.probes.reflector": "Reflector",
    "metrics.probes.results": "DnsReport LatencyReport Metric ProbeProgress ProbeStream",
    "base.caveats": "Caveat",
    "base.report": "MeasurementError Report",
    "captures.rtp.analysis": "analyze_rtp",
    "captures.rtp.results": "RtpReport",
    "captures.tcp.analysis": "analyze_tcp",
    "captures.tcp.results": "TcpReport",
    "keys.table": "Key",
    "metrics.capacity.conditions": "Conditions",
    "metrics.quality.results": "QualityPhase QualityProgress QualityReport",
    "net.quality.measure": "measure_quality measure_quality_async",
    "metrics.trace.places": "Place",
    "metrics.trace.results": "Finding Hop TraceProgress TraceReport",
    "net.trace.measure": "measure_trace measure_trace_async",
}

if not TYPE_CHECKING:
    __all__ = sorted(["__version__", *" ".join(_NAMES_BY_MODULE.values()).split()])

    def __getattr__(name: str) -> object:
        for module, names in _NAMES_BY_MODULE.items():
            if name in names.split():
                return getattr(import_module(f"pathgauge.{module}"), name)
        raise AttributeError(f"module 'pathgauge' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
