"""Warnings: every code, and what it means for the figure that it stands beside.

The codes are grouped by family and by effect. mypy refuses any other, and tests/test_docs.py holds
the manual's tables against these groups.
"""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Literal, get_args

from msgspec import Struct

Effect = Literal[
    "lower bound",  # the true value is this figure or more
    "doubtful",  # the figure may be wrong, or may not be the path's
    "remark",  # the figure stands
]
Family = Literal["load", "probes", "trace", "capture"]

# Of the tests that load the path.
_LoadLowerBound = Literal["already_queued", "not_filled", "shared", "underfilled"]
_LoadDoubtful = Literal[
    "connections_lost",
    "implausible",
    "incomplete",
    "interface_speed",
    "misaligned",
    "sender_held",
    "wireless",
]
_LoadRemark = Literal[
    "burst",
    "checksum_errors",
    "clock_step",
    "criteria_missed",
    "dscp_not_checked",
    "dscp_rewritten",
    "ecn_bleached",
    "ecn_changed",
    "ecn_not_checked",
    "feedback_gap",
    "local_drops",  # if they matter, `limited_by` says so
    "lossy",
    "modes",
    "no_queue",
    "not_applied",
    "not_settled",
    "parameters_changed",
    "portable_engine",
    "quick",
    "restarted",
    "small_mtu",
    "stalled",
    "varying",
]

# Of latency and DNS probes.
_ProbesDoubtful = Literal[
    "address_changed",
    "clock_drift",
    "clock_step",
    "clocks_disagree",
    "clocks_not_synchronised",
    "holding_time_impossible",
    "local_drops",
    "session_lost",
]
_ProbesRemark = Literal[
    "checksum_errors",
    "error_codes",
    "loss_direction_unknown",
    "no_samples",
    "truncated",
    "unequal_sizes",
]

# Of a trace.
_TraceDoubtful = Literal["route_changed"]
_TraceRemark = Literal["no_route", "not_reached"]

# Of capture files, and of the RTP streams and TCP connections in them.
_CaptureDoubtful = Literal[
    "buffer_off_centre",
    "capture_damaged",
    "capture_gaps",
    "clock_rate_mismatch",
    "clock_rate_unknown",
    "coarse_timestamps",
    "events_only",
    "fragments",
    "handshake_repeated",
    "one_direction",
    "sender_restart",
    "snap_length",
    "stray_packets",
    "time_runs_backwards",
    "untimed_frames",
]
_CaptureRemark = Literal[
    "capture_cut_off",
    "nested_too_deep",
    "no_connections",
    "no_streams",
    "rtcp_unreadable",
    "timestamp_jump",
    "too_many_calls",
    "too_many_candidates",
    "too_many_connections",
    "too_many_streams",
    "too_many_xr_blocks",
    "unknown_link_type",
    "xr_invalid",
]

# A page lists these among the warnings of a trend. No result holds them.
_OfPages = Literal["minimum_not_met", "unreliable"]

if TYPE_CHECKING:
    WarningCode = Literal[
        _LoadLowerBound,
        _LoadDoubtful,
        _LoadRemark,
        _ProbesDoubtful,
        _ProbesRemark,
        _TraceDoubtful,
        _TraceRemark,
        _CaptureDoubtful,
        _CaptureRemark,
        _OfPages,
    ]
else:
    WarningCode = str  # a result that a later version saved may hold codes that this one lacks

_GROUPS: dict[Family, dict[Effect, object]] = {
    "load": {"lower bound": _LoadLowerBound, "doubtful": _LoadDoubtful, "remark": _LoadRemark},
    "probes": {"doubtful": _ProbesDoubtful, "remark": _ProbesRemark},
    "trace": {"doubtful": _TraceDoubtful, "remark": _TraceRemark},
    "capture": {"doubtful": _CaptureDoubtful, "remark": _CaptureRemark},
}
EFFECTS: dict[Family, dict[WarningCode, Effect]] = {
    family: {code: effect for effect, codes in groups.items() for code in get_args(codes)}
    for family, groups in _GROUPS.items()
}


class Caveat(Struct, frozen=True):
    """A warning in a result: a stable code, and what it means for the figure."""

    code: WarningCode
    message: str


def has_warning(warnings: Iterable[Caveat], *codes: WarningCode) -> bool:
    return any(each.code in codes for each in warnings)


def codes_with(effect: Effect, family: Family, warnings: Iterable[Caveat]) -> list[WarningCode]:
    return [each.code for each in warnings if EFFECTS[family].get(each.code) == effect]


def checksum_errors(count: int) -> Caveat:
    message = (
        f"About {count} datagrams arrived with a bad checksum, and count as lost on the path. "
        "A cable, a network card or a device on the way damages packets."
    )
    return Caveat("checksum_errors", message)
