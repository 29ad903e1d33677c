"""Signs that other traffic crossed the bottleneck during a test."""

from cmath import phase, rect
from itertools import groupby
from math import cos, floor, tau
from statistics import fmean

from pathgauge.base.caveats import Caveat
from pathgauge.metrics.capacity.analysis.timeline import (
    LEAST_QUEUE_MS,
    FeedbackInterval,
    Timeline,
    mean_mbps,
)
from pathgauge.metrics.capacity.queue_policy import reports_per_half_swing
from pathgauge.metrics.capacity.settings import Settings

# Other traffic on this host's interface matters once it could move the figure.
_OWN_HOST_SHARE = 0.03
_OWN_HOST_LEAST_MBPS = 0.05  # above the background traffic of an idle network

# A swing is one cycle in which the tracking search fills the queue and then half drains it.
_LEAST_SWINGS = 5  # fewer give no useful measure of the noise
_LEAST_AMPLITUDE = 0.013  # of the delivered rate; other traffic of 10 % gives about twice this
_FALSE_ALARM_CHANCE = 0.001  # that a link which varies by itself passes for a shared one
_NOISE_FREQUENCIES = 10  # on each side of the swing's; further off, the noise has another level
# The smaller this test's share, the later its load follows the search's plan.
_LATEST_LAG_SWINGS = 0.2

# After this time, plus twice the queue's delay, the search has drained any queue that it caused.
_DRAIN_S = 2.0


def _full_swings(
    timeline: Timeline, granted: Settings, idle_rtt_ms: float
) -> list[list[tuple[float, float]]]:
    """The swings during which a queue stood. Each has its intervals' times in swings, and rates."""
    period_ms, half = granted.feedback_interval_ms, reports_per_half_swing(granted)

    def requested_at(each: FeedbackInterval) -> float:
        # The middle of this interval's load was requested one RTT and one queue delay earlier.
        earlier_ms = idle_rtt_ms + (each.least_delay_ms or 0)
        return (each.number - 0.5 - earlier_ms / period_ms) / (2 * half)

    arrived = (each for each in timeline if each.datagrams)
    swings = (list(group) for _, group in groupby(arrived, lambda each: floor(requested_at(each))))
    # An idle link delivers more for more load too, and so proves nothing.
    return [
        [(requested_at(each), each.mbps) for each in swing]
        for swing in swings
        if len(swing) > half and all(each.queued for each in swing)
    ]


def _follows_load(timeline: Timeline, granted: Settings, idle_rtt_ms: float) -> bool:
    """Whether the delivered rate rose and fell with the swings, beyond what noise explains.

    A full link that only this test uses delivers the same rate at any load. If other traffic
    shares the queue, more load gets a larger share. So the rate's spectrum has a line at the
    swing's frequency, and the frequencies beside it measure the noise (Fisher's F test).
    """
    swings = _full_swings(timeline, granted, idle_rtt_ms)[1:]  # the first holds the ramp's end
    if len(swings) < _LEAST_SWINGS:
        return False
    rates = [each for swing in swings for each in swing]
    usual_mbps, span = fmean(mbps for _, mbps in rates), rates[-1][0] - rates[0][0]

    def line(per_swing: float) -> complex:
        # The load is highest a quarter into the swing, which is where the phase is zero.
        turned = (rect(mbps / usual_mbps - 1, tau * per_swing * (at - 0.25)) for at, mbps in rates)
        return 2 * sum(turned) / len(rates)

    response = line(1)
    lag = phase(response)
    amplitude = abs(response) * cos(lag - min(max(lag, 0), tau * _LATEST_LAG_SWINGS))
    reach = min(_NOISE_FREQUENCIES, len(swings) - 2)
    noise = [abs(line(1 + step / span)) ** 2 for step in range(-reach, reach + 1) if step]
    least_power: float = sum(noise) * (_FALSE_ALARM_CHANCE ** (-1 / len(noise)) - 1)
    return amplitude > _LEAST_AMPLITUDE and amplitude**2 > least_power


def _other_traffic_holds_queue(timeline: Timeline, granted: Settings) -> bool:
    """The queue stayed above the upper threshold, although the search sent less and less."""
    arrived = (each for each in timeline if each.least_delay_ms is not None)
    # On a very slow link, two packets alone take longer than the threshold.
    packet_ms = granted.feedback_interval_ms / (fmean(each.datagrams for each in timeline) or 1)
    high_ms = granted.upper_delay_ms + 2 * packet_ms
    for is_high, group in groupby(arrived, lambda each: (each.least_delay_ms or 0) > high_ms):
        parts = list(group)
        delays_ms = [each.least_delay_ms or 0 for each in parts]
        lasts = parts[-1].to_s - parts[0].from_s > _DRAIN_S + 2 * max(delays_ms) / 1000
        # A delay that never changes is a longer route.
        if is_high and lasts and max(delays_ms) - min(delays_ms) >= LEAST_QUEUE_MS:
            return True
    return False


def own_host_sharing(other_mbps: float | None, load_mbps: float) -> Caveat | None:
    least_mbps = max(_OWN_HOST_LEAST_MBPS, _OWN_HOST_SHARE * load_mbps)
    if other_mbps is not None and other_mbps > least_mbps:
        return Caveat(
            "shared",
            f"This host's interface carried {other_mbps:.2f} Mbit/s of other traffic during "
            "the test. If that traffic took the same link, the figure is only this test's share. "
            "Stop the other traffic, and test again.",
        )
    return None


def find_sharing(
    timeline: Timeline, granted: Settings, idle_rtt_ms: float, other_mbps: float | None
) -> Caveat | None:
    """`other_mbps` is what this host's interface carried beside the load, if known."""
    if warning := own_host_sharing(other_mbps, mean_mbps(timeline)):
        return warning
    if granted.algorithm != "tracking":
        return None
    if _follows_load(timeline, granted, idle_rtt_ms):
        seen = "more arrived whenever the test sent more, although the link was full"
    elif _other_traffic_holds_queue(timeline, granted):
        seen = "its queue stayed long, however little the test sent"
    else:
        return None
    advice = "The figure is this test's share, and the link carries more."
    return Caveat("shared", f"Other traffic shared the link: {seen}. {advice}")
