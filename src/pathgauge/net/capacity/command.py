"""The command line that repeats a request, for a result's advice."""

import shlex
from collections.abc import Iterator
from os import PathLike, fspath

from pathgauge.metrics.capacity.settings import ECT_BITS, Direction
from pathgauge.net.capacity.request import CapacityRequest, Unset

# Each argument's flag, and the unit that its value needs. A test holds both tables against the CLI.
_VALUES = {
    "key_file": ("--key-file", ""),
    "key_id": ("--key-id", ""),
    "auth_mode": ("--auth-mode", ""),
    "interface": ("--interface", ""),
    "source_address": ("--source", ""),
    "duration_s": ("--duration", ""),
    "home_hops": ("--home-hops", ""),
    "min_connections": ("--min-connections", ""),
    "max_bandwidth_mbps": ("--max-bandwidth", ""),
    "preamble_s": ("--preamble", ""),
    "min_capacity_mbps": ("--min-capacity", ""),
    "max_loss_ratio": ("--max-loss", "%"),
    "max_delay_ms": ("--max-delay", "ms"),
    "algorithm": ("--algorithm", ""),
    "rate_mbps": ("--rate", ""),
    "start_rate_mbps": ("--start-rate", ""),
    "sub_interval_ms": ("--sub-interval", "ms"),
    "feedback_interval_ms": ("--feedback-interval", "ms"),
    "low_delay_ms": ("--low-delay", "ms"),
    "upper_delay_ms": ("--upper-delay", "ms"),
    "sequence_errors": ("--sequence-errors", ""),
    "bad_reports": ("--bad-reports", ""),
    "fast_step_rows": ("--fast-step", ""),
    "dscp": ("--dscp", ""),
    "ecn": ("--ecn", "ECT"),
    "wire": ("--wire", ""),
    "packet_bytes": ("--packet-size", ""),
    "timeout_s": ("--timeout", ""),
    "hop_limit": ("--hop-limit", ""),
    "setup_timeout_s": ("--setup-timeout", ""),
    "engine": ("--engine", ""),
    "note": ("--note", ""),
}
# The flag that turns each switch away from its default.
_SWITCHES = {
    "quick": "--quick",
    "verify": "--verify",
    "locate": "--locate",
    "wait_for_turn": "--no-wait",
    "one_way_delay": "--round-trip-delay",
    "count_reordering": "--count-reordering",
    "random_payload": "--random-payload",
    "jumbo": "--no-jumbo",
    "traditional_mtu": "--traditional-mtu",
    "checksums": "--checksums",
    "masked": "--mask",
}
_DEFAULTS = CapacityRequest("")


def _typed(value: object, unit: str) -> str:
    if isinstance(value, PathLike):
        return str(fspath(value))
    if unit == "ECT":
        return next((name for name, bits in ECT_BITS.items() if bits == value), str(value))
    if isinstance(value, int | float):
        number = 100 * value if unit == "%" else value
        return f"{number:.9f}".rstrip("0").rstrip(".") + unit
    return str(value)


def _options(request: CapacityRequest) -> Iterator[str]:
    if request.ip_version:
        yield f"-{request.ip_version}"
    if request.key is None and request.key_file is None:
        yield "--no-auth"
    for name, (flag, unit) in _VALUES.items():
        value, default = getattr(request, name), getattr(_DEFAULTS, name)
        if value != default or isinstance(value, Unset) != isinstance(default, Unset):
            yield from (flag, _typed(value, unit))
    for name, flag in _SWITCHES.items():
        if getattr(request, name) != getattr(_DEFAULTS, name):
            yield flag


def command_for(request: CapacityRequest, direction: Direction) -> str:
    """It has every option that differs from its default, but for --connections and the key itself."""
    return shlex.join(["pathgauge", "test", *request.hosts, f"--{direction}", *_options(request)])
