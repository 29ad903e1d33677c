"""Signs that other traffic crossed the bottleneck during a test."""

from itertools import groupby
from math import floor, sqrt
from statistics import fmean, stdev

from pathgauge.base.caveats import Caveat
from pathgauge.metrics.capacity.analysis.timeline import LEAST_QUEUE_MS, Timeline, mean_mbps
from pathgauge.metrics.capacity.queue_policy import reports_per_half_swing
from pathgauge.metrics.capacity.settings import Settings

# Other traffic on this host's interface matters once it could move the figure.
_OWN_HOST_SHARE = 0.03
_OWN_HOST_LEAST_MBPS = 0.05  # above the background traffic of an idle network

# A swing is one cycle in which the tracking search fills the queue and then half drains it.
_LEAST_SWINGS = 5  # fewer give no useful standard error
_LEAST_RESPONSE = 0.02  # of the delivered rate; other traffic of 10 % gives about twice this
_STANDARD_ERRORS = 5  # a link that varies by itself passes this less than once in a thousand

# After this time, plus twice the queue's delay, the search has drained any queue that it caused.
_DRAIN_S = 2.0


def _response_to_swing(timeline: Timeline, granted: Settings, idle_rtt_ms: float) -> list[float]:
    """For each swing, how much more arrived while the search filled the queue than around it.

    A full link that only this test uses delivers the same rate at any load. If other traffic
    shares the queue, more load gets a larger share.
    """
    period_ms, half = granted.feedback_interval_ms, reports_per_half_swing(granted)

    def half_swing_of(number: int, delay_ms: float | None) -> int:
        # The middle of this interval's load was requested one RTT and one queue delay earlier.
        return floor((number - 0.5 - (idle_rtt_ms + (delay_ms or 0)) / period_ms) / half)

    rates = {}
    arrived = (each for each in timeline if each.datagrams)
    for index, group in groupby(arrived, lambda e: half_swing_of(e.number, e.least_delay_ms)):
        parts = list(group)
        # An idle link delivers more for more load too, and so proves nothing.
        if 2 * len(parts) > half and all(each.queued for each in parts):
            rates[index] = mean_mbps(parts)
    around = {
        index: (rates[index - 1] + rates[index + 1]) / 2
        for index in rates
        if index % 2 == 0 and index - 1 in rates and index + 1 in rates
    }
    return [2 * (rates[index] - mbps) / (rates[index] + mbps) for index, mbps in around.items()]


def _follows_load(timeline: Timeline, granted: Settings, idle_rtt_ms: float) -> bool:
    responses = _response_to_swing(timeline, granted, idle_rtt_ms)
    if len(responses) < _LEAST_SWINGS:
        return False
    standard_error = stdev(responses) / sqrt(len(responses))
    return fmean(responses) > max(_LEAST_RESPONSE, _STANDARD_ERRORS * standard_error)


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
