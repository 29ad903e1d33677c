"""The options of the exporter's file. It is a stored format: add options, and never change one."""

from dataclasses import dataclass, field
from typing import Any

from pathgauge.capacity.settings import RANGES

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


def _ranged(*names: str) -> dict[str, Option]:
    """Parameters of a capacity test, with the API's own ranges."""
    spans = {name: RANGES[name][:2] for name in names}
    return {name: Option(type(sum(span)), span) for name, span in spans.items()}


def _switches(*names: str) -> dict[str, Option]:
    return dict.fromkeys(names, Option(bool))


_PORT = Option(int, (1, 65_535))
_PROBE_OPTIONS = {"port": _PORT, "timeout_s": Option(float, (0.001, 60))} | _ranged(
    "dscp", "hop_limit"
)

TARGET_OPTIONS = {
    "host": Option(str),
    "modules": Option(list),
    "key_file": Option(str),
    "key_id": Option(int, (0, 255)),
    "no_auth": Option(bool),
    "ip_version": Option(int, choices=(4, 6)),
    "interface": Option(str),
    "source_address": Option(str),
}

# Each has the name of the API's argument. The defaults here are the format's own, so that a change
# to the API's never alters a series.
MODULE_OPTIONS = {
    "capacity": {
        "port": _PORT,
        "min_interval_s": Option(float, (1, 604_800), default=3600),
        "direction": Option(str, choices=("down", "up", "both"), default="both"),
        "duration_s": Option(int, (1, 60), default=10),
        "quick": Option(bool, default=False),
        "algorithm": Option(str, choices=("tracking", "b", "c"), default="tracking"),
        "further_hosts": Option(list),
        "connections": Option(int, (1, 255)),
        "min_connections": Option(int, (1, 255)),
        "max_bandwidth_mbps": Option(int, (1, 1_000_000)),
        "auth_mode": Option(int, choices=(1, 2, 3), default=1),
        "wire": Option(str, choices=("rfc9946", "11", "draft19")),
        "engine": Option(str, choices=("auto", "native", "portable")),
        "min_capacity_mbps": Option(float, (0, 1_000_000)),
        **_ranged("rate_mbps", "start_rate_mbps", "sub_interval_ms", "feedback_interval_ms"),
        **_ranged("low_delay_ms", "upper_delay_ms", "sequence_errors", "bad_reports"),
        **_ranged("fast_step_rows", "max_loss_ratio", "max_delay_ms", "preamble_s"),
        **_ranged("packet_bytes", "dscp", "hop_limit", "timeout_s", "setup_timeout_s"),
        **_switches("verify", "wait_for_turn", "one_way_delay", "count_reordering"),
        **_switches("random_payload", "jumbo", "traditional_mtu", "checksums"),
    },
    # With the random start and the wait for a lost probe, these two fit a scrape of 10 s.
    "latency": {
        **_PROBE_OPTIONS,
        "duration_s": Option(float, (0.1, 60), default=5),
        "interval_s": Option(float, (0, 3600)),
        "payload_bytes": Option(int),
        "count": Option(int, (1, 65_535)),
        **_switches("stateful", "require_session_id", "calibrate"),
        "metrics": Option(list, default=(1, 2, 3)),
    },
    "dns": {
        **_PROBE_OPTIONS,
        # The API's 0.5 s would leave too few answers for a percentile.
        "interval_s": Option(float, (0.002, 3600), default=0.1),
        "source_port": _PORT,
        "name": Option(str),
        "type": Option(str, default="A"),
        "duration_s": Option(float, (1, 60), default=4),
    },
}
