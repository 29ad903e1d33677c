"""The options of the exporter's file. It is a stored format: add options, and never change one."""

from dataclasses import dataclass, field
from typing import Any

MODULES = ("capacity", "latency", "dns")


@dataclass(frozen=True)
class Job:
    """One module of one target."""

    target: str
    module: str
    min_interval_s: float  # from the end of one run to the start of the next
    arguments: dict[str, Any] = field(repr=False)  # of the measuring function; may hold a key


@dataclass(frozen=True)
class Option:
    kind: type
    within: tuple[float, float] | None = None
    choices: tuple[object, ...] = ()
    default: object = None


_PORT = Option(int, (1, 65_535))

TARGET_OPTIONS = {
    "host": Option(str),
    "modules": Option(list),
    "key_file": Option(str),
    "key_id": Option(int, (0, 255)),
    "no_auth": Option(bool),
    "ip_version": Option(int, choices=(4, 6)),
    "interface": Option(str),
}

# The defaults are the format's own, so that a change to the API's never alters a series.
MODULE_OPTIONS = {
    "capacity": {
        "port": _PORT,
        "min_interval_s": Option(float, (1, 604_800), default=3600),
        "direction": Option(str, choices=("down", "up", "both"), default="both"),
        "duration_s": Option(int, (1, 60), default=10),
        "quick": Option(bool, default=False),
        "algorithm": Option(str, choices=("tracking", "b", "c"), default="tracking"),
        "connections": Option(int, (1, 255), default=1),
        "max_bandwidth_mbps": Option(int, (1, 1_000_000)),
        "auth_mode": Option(int, choices=(1, 2), default=1),
    },
    # With the random start and the wait for a lost probe, these two fit a scrape of 10 s.
    "latency": {
        "port": _PORT,
        "duration_s": Option(float, (0.1, 60), default=5),
        "metrics": Option(list, default=(1, 2, 3)),
    },
    "dns": {
        "port": _PORT,
        "name": Option(str),
        "type": Option(str, default="A"),
        "duration_s": Option(float, (1, 60), default=4),
    },
}
