"""Qualifying a search's result at a steady rate just under it (RFC 9097 §8.2)."""

from collections.abc import Sequence
from statistics import median

from msgspec import Struct
from msgspec.structs import replace

from pathgauge.metrics.capacity.analysis.sub_intervals import end_s, merged, offered_mbps
from pathgauge.metrics.capacity.analysis.timeline import Timeline, between, drift_ms, full_share
from pathgauge.metrics.capacity.rates import split_rate
from pathgauge.metrics.capacity.results import (
    CapacityResult,
    SubInterval,
    Verification,
    VerificationOutcome,
)
from pathgauge.metrics.capacity.settings import Settings

MAX_STEPS_DOWN = 3  # each lower rate costs another whole phase
_TARGET_SHARE = 0.995  # of the search's result: RFC 9097 §8.2 verifies at 99.x % of it
_QUICK_DURATION_S = 3  # about as long as a quick search
_MAX_DELAY_RISE_MS = 2.0  # reports give whole milliseconds, so a smaller rise can be rounding
_LEAST_MEAN_SHARE = 0.98  # of the target rate: late timers cost less than 2 % over a phase
_LEAST_SUB_INTERVAL_SHARE = 0.95  # one sub-interval varies more than the mean does
_MAX_OVER_FIXED_RATE = 1.02  # leaves room for rounding in the sender's pacing
_MAX_OVER_CAP = 1.004  # keeps a capped search under the result, which is 0.5 % above the target
_MAX_FULL_SHARE = 0.25  # of the phase's time; a host's pauses make a queue far more rarely


class Target(Struct, frozen=True):
    """A rate to verify, and the search's result from which it was derived."""

    mbps: float
    of_mbps: float


def _under(mbps: float, connections: int) -> float:
    return sum(split_rate(_TARGET_SHARE * mbps, connections))


def first_target(search: CapacityResult) -> Target:
    assert search.capacity_mbps is not None
    return Target(_under(search.capacity_mbps, len(search.flows)), search.capacity_mbps)


def next_target(search: CapacityResult, failed: CapacityResult, target: Target) -> Target | None:
    """The next rate is under the path's sustained rate, and at least one table row lower."""
    carried = filter(None, (failed.sustained_mbps, search.sustained_mbps, target.mbps))
    lower_mbps = _under(min(carried), len(search.flows))
    return replace(target, mbps=lower_mbps) if lower_mbps < target.mbps else None


def target_settings(settings: Settings, target: Target, fixed: bool) -> Settings:
    """A fixed rate, or else a search that is capped there."""
    settings = replace(settings, start_rate_mbps=None, adaptive_sequence_errors=False)
    if fixed:
        algorithm = "b" if settings.algorithm == "tracking" else settings.algorithm
        return replace(settings, rate_mbps=target.mbps, algorithm=algorithm)
    cap_mbps = max(int(target.mbps), settings.connections or 1)
    return replace(settings, rate_mbps=None, algorithm="c", max_bandwidth_mbps=cap_mbps)


def after_quick(settings: Settings) -> Settings:
    return replace(settings, duration_s=min(settings.duration_s, _QUICK_DURATION_S))


def _delay_rise_ms(timeline: Timeline) -> float:
    """How far the least delay of the last third lies above that of the first, beyond drift."""
    delays = [each.least_delay_ms for each in timeline if each.least_delay_ms is not None]
    if not (third := len(delays) // 3):
        return 0
    rise_ms = median(delays[-third:]) - median(delays[:third])
    return rise_ms - drift_ms(timeline[-1].to_s - timeline[0].from_s)


def _outcome(
    target: Target, granted: Settings, whole: Sequence[SubInterval], timeline: Timeline
) -> tuple[VerificationOutcome, str]:
    if not whole:
        return "not_verified", "no whole sub-interval was measured"
    is_fixed = granted.rate_mbps is not None
    # A capped search is judged from where it has reached its cap.
    reached = [at for at, each in enumerate(whole) if each.mbps >= _LEAST_MEAN_SHARE * target.mbps]
    judged = whole if is_fixed or not reached else whole[reached[0] :]
    total = merged(judged)
    timeline = between(timeline, total.from_s, end_s(judged[-1]))
    sent_mbps = offered_mbps(total)
    if sent_mbps > target.mbps * (_MAX_OVER_FIXED_RATE if is_fixed else _MAX_OVER_CAP):
        what = "rate" if is_fixed else "cap"
        return "not_verified", f"the server did not keep to the {what}: it sent {sent_mbps:.2f}"
    if (loss := max(each.loss_ratio or 0 for each in whole)) > granted.max_loss_ratio:
        return "failed", f"loss reached {100 * loss:.2f} %"
    if (rise_ms := _delay_rise_ms(timeline)) > _MAX_DELAY_RISE_MS:
        return "failed", f"the least delay rose by {rise_ms:.0f} ms"
    if full_share(timeline) > _MAX_FULL_SHARE:
        return "failed", "the path stayed congested"
    rtt_ms = total.rtt_max_ms
    if granted.max_delay_ms and (rtt_ms is None or rtt_ms > granted.max_delay_ms):
        return "failed", f"the round trip was not within {granted.max_delay_ms:g} ms"
    least_mbps = min(map(offered_mbps, judged))
    has_dip = least_mbps < _LEAST_SUB_INTERVAL_SHARE * target.mbps
    if has_dip or sent_mbps < _LEAST_MEAN_SHARE * target.mbps:
        return "not_verified", f"the rate was not held: it fell to {least_mbps:.2f} Mbit/s"
    if 2 * len(judged) < len(whole):
        return "not_verified", "the search reached the rate too late: raise --duration"
    if target.mbps > target.of_mbps:
        return "not_verified", "the rate table has no rate under the result"
    return "passed", "loss stayed under the threshold, and the least delay did not rise"


def judge_target(
    target: Target, granted: Settings, whole: Sequence[SubInterval], timeline: Timeline
) -> Verification:
    outcome, reason = _outcome(target, granted, whole, timeline)
    return Verification(
        outcome=outcome,
        reason=reason,
        rate_mbps=target.mbps,
        percent_of_search=round(100 * target.mbps / target.of_mbps, 2),
        method="fixed_rate" if granted.rate_mbps else "capped_search",
    )
