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
    from pathgauge.net.server import Server
    from pathgauge.report import Caveat, MeasurementError, Report
    from pathgauge.udpstp.keys import Key

__all__ = [
    "CapacityProgress",
    "CapacityReport",
    "CapacityResult",
    "Caveat",
    "Failure",
    "Flow",
    "Key",
    "MeasurementError",
    "Mode",
    "OptionError",
    "PathgaugeError",
    "Report",
    "Server",
    "ServerEvent",
    "Settings",
    "SubInterval",
    "UsageError",
    "Verification",
    "__version__",
    "measure_capacity",
    "measure_capacity_async",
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
    "report": "Caveat MeasurementError Report",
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
