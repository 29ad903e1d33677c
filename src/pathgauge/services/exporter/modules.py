"""The exporter's modules and their options. The file is a stored format: only add to it."""

from dataclasses import dataclass

from pathgauge.metrics.capacity.settings import RANGES
from pathgauge.metrics.quality.scores import GRADES
from pathgauge.metrics.trace.places import MAX_HOME_HOPS
from pathgauge.net.quality.request import DURATION_RANGE_S


@dataclass(frozen=True)
class Option:
    kind: type
    within: tuple[float, float] | None = None
    choices: tuple[object, ...] = ()
    default: object = None
    is_path: bool = False  # relative to the configuration file


def _ranged(*names: str) -> dict[str, Option]:
    """Parameters of a capacity test, with the API's own ranges."""
    spans = {name: RANGES[name][:2] for name in names}
    return {name: Option(type(sum(span)), span) for name, span in spans.items()}


def _switches(*names: str) -> dict[str, Option]:
    return dict.fromkeys(names, Option(bool))


_PORT = Option(int, (1, 65_535))
_HOME_HOPS = Option(int, (0, MAX_HOME_HOPS))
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
_CAPACITY_OPTIONS = {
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
    "ecn": Option(str, choices=("ect0", "ect1")),
    "min_capacity_mbps": Option(float, (0, 1_000_000)),
    **_ranged("rate_mbps", "start_rate_mbps", "sub_interval_ms", "feedback_interval_ms"),
    **_ranged("low_delay_ms", "upper_delay_ms", "sequence_errors", "bad_reports"),
    **_ranged("fast_step_rows", "max_loss_ratio", "max_delay_ms", "preamble_s"),
    **_ranged("packet_bytes", "dscp", "hop_limit", "timeout_s", "setup_timeout_s"),
    **_switches("verify", "wait_for_turn", "one_way_delay", "count_reordering"),
    **_switches("random_payload", "jumbo", "traditional_mtu", "checksums", "locate"),
    "home_hops": _HOME_HOPS,
}
_QUALITY_OPTIONS = {
    "port": _PORT,
    "min_interval_s": _CAPACITY_OPTIONS["min_interval_s"],
    "duration_s": Option(int, DURATION_RANGE_S, default=30),
    "min_grade": Option(str, choices=tuple(GRADES)),
    "requirements": Option(str, is_path=True),
    "home_hops": _HOME_HOPS,
    **{name: _CAPACITY_OPTIONS[name] for name in ("auth_mode", "max_bandwidth_mbps", "engine")},
    **_ranged("packet_bytes", "timeout_s"),
}
# With the random start and the wait for a lost probe, these two fit a scrape of 10 s.
_LATENCY_OPTIONS = {
    **_PROBE_OPTIONS,
    "duration_s": Option(float, (0.1, 60), default=5),
    "interval_s": Option(float, (0, 3600)),
    "payload_bytes": Option(int),
    "count": Option(int, (1, 65_535)),
    **_switches("stateful", "require_session_id", "calibrate", "twamp", "icmp"),
    "twamp_mode": Option(str, choices=("open", "authenticated", "encrypted", "mixed")),
    "twamp_user": Option(str),
    "source_port": _PORT,
    "metrics": Option(list, default=(1, 2, 3)),
}
_DNS_OPTIONS = {
    **_PROBE_OPTIONS,
    # The API's 0.5 s would leave too few answers for a percentile.
    "interval_s": Option(float, (0.002, 3600), default=0.1),
    "source_port": _PORT,
    "name": Option(str),
    "type": Option(str, default="A"),
    "duration_s": Option(float, (1, 60), default=4),
}
_TRACE_OPTIONS = {
    "port": _PORT,  # of the reflector, as in the other modules
    # Three rounds, and at most 3 s for the last answers, fit a scrape of 10 s.
    "duration_s": Option(float, (1, 280), default=5),
    "protocol": Option(str, choices=("udp", "icmp"), default="udp"),
    "home_hops": _HOME_HOPS,
    "marks": Option(bool, default=False),
    **_ranged("dscp"),
    "names": Option(bool, default=False),  # no metric has them
}


@dataclass(frozen=True)
class Module:
    """How the file describes a job of the kind with the same name."""

    options: dict[str, Option]
    details: str = "{key}"  # the end of its line in --check
    host_argument: str = "host"
    uses_key: bool = True
    is_usual: bool = True  # a target has it even without its table


_SPACED = "{key}, {job.min_interval_s:g} s apart"
MODULES = {
    "capacity": Module(_CAPACITY_OPTIONS, _SPACED),
    "quality": Module(_QUALITY_OPTIONS, _SPACED, is_usual=False),
    "latency": Module(_LATENCY_OPTIONS),
    "dns": Module(_DNS_OPTIONS, "{name} {type}", "server", uses_key=False, is_usual=False),
    "trace": Module(_TRACE_OPTIONS, is_usual=False),
}
