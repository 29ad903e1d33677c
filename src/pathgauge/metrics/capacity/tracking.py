"""The tracking search: it sends at the delivered rate, and keeps a small queue at the bottleneck.

While a queue stands, the link never idles, so what arrives is what the link carries, however that
varies. The search meets RFC 9946 §5.1, but it is not a registered algorithm.
"""

from collections import deque
from math import inf

from pathgauge.base.units import NS_PER_S
from pathgauge.metrics.capacity.queue_policy import BUFFER_SHARE, Observation, QueuePolicy
from pathgauge.metrics.capacity.random_loss import RandomLoss
from pathgauge.metrics.capacity.rates import MAX_MBPS, row_at_most, row_mbps
from pathgauge.metrics.capacity.search import Feedback, Signal, is_marked, judge, sequence_errors
from pathgauge.metrics.capacity.settings import Parameters

MIN_MBPS = 0.04  # four datagrams a second, which keeps the receiver's 1 s timeout far off
_DEFAULT_ERRORS = Parameters().sequence_errors

_LEAST_QUEUE_S = 0.003  # less is lost in timing noise, and in the wire's whole milliseconds
_RISING_QUEUE_S = 0.015  # a mean delay this high is a queue that began within the report

# The delivered rate is taken over the newest reports that hold this much.
_WINDOW_S = 0.04
_WINDOW_DATAGRAMS = 8
_LONGEST_WINDOW_S = 0.4  # older reports say little of a link that varies
_RATE_MEMORY_S = 0.3  # plus a round trip: the half-life of a rate that no queue confirms

# Growth in one feedback loop (a round trip and a report), which bounds the overshoot.
_FAST_GAIN = 2.7
_GAIN = 2.0  # after fast mode, and on a long path, where an overshoot would last long
_LONG_ROUND_TRIP_S = 0.2
_CONGESTED_FACTOR = 0.95  # at most, while the delay is above the upper threshold

# After an overflow, the load exceeds the delivered rate by this share. The share then doubles
# in each loop without loss, once enough datagrams have passed for loss to show.
_FIRST_HEADROOM = 0.005
_PROOF_DATAGRAMS = 50
# A burst of loss looks like an overflow too. So the search waits for that proof only once it has
# tried clearly more load, and met the same limit again.
_CLEAR_HEADROOM = 0.1
_SAME_LIMIT_FACTOR = 1.5

_LOST_FEEDBACK_FACTOR = 0.75  # mild, because it applies again for each overdue report
_STALL_FACTOR = 0.5  # strong, because load that is sent into a stall only fills the buffer
_STALL_DATAGRAMS = 2  # with fewer overdue, an empty report can just mean a slow link
_STALL_FLOOR_SHARE = 0.05  # of the rate before: enough to see at once that a stall has ended


def after_lost_feedback(mbps: float) -> float:
    """RFC 9097 §8.1: back off for each Status PDU that is overdue."""
    return min(mbps, max(mbps * _LOST_FEEDBACK_FACTOR, MIN_MBPS))


class _SentLoad:
    """The rates that the search has set, from which it knows what is still on its way."""

    def __init__(self) -> None:
        self._changes: deque[tuple[float, float]] = deque()  # time and rate

    def add(self, at_s: float, mbps: float) -> None:
        self._changes.append((at_s, mbps))

    def forget_before(self, at_s: float) -> None:
        while len(self._changes) > 1 and self._changes[1][0] <= at_s:
            self._changes.popleft()

    def highest_mbps(self) -> float:
        return max(mbps for _, mbps in self._changes)

    def megabits(self, from_s: float, to_s: float) -> float:
        total = mbps = 0.0
        for at_s, mbps in reversed(self._changes):
            if at_s <= from_s:
                break
            if at_s < to_s:
                total, to_s = total + mbps * (to_s - at_s), at_s
        return total + mbps * max(0.0, to_s - from_s)


class Tracker:
    """Sets `mbps` after each report. Times are seconds on the server's monotonic clock."""

    def __init__(
        self,
        parameters: Parameters,
        cap_mbps: float | None,
        round_trip_s: float,
        policy: QueuePolicy,
    ) -> None:
        self._policy = policy
        self._parameters = parameters
        self._cap_mbps = row_mbps(row_at_most(cap_mbps or MAX_MBPS))
        self.mbps = min(parameters.start_rate_mbps or row_mbps(0), self._cap_mbps)
        self._round_trip_s = round_trip_s
        self._period_s = parameters.feedback_interval_ms / 1000
        self._sent = _SentLoad()
        self._reports: deque[Feedback] = deque(maxlen=round(_LONGEST_WINDOW_S / self._period_s) + 1)
        self._random_loss = RandomLoss(self._period_s, round_trip_s)
        self._is_fast = True  # RFC 9946 §5.1's high-speed mode
        self._bad_reports = 0
        self._highest_mbps = self._congested_at_mbps = self.mbps
        self._arrived_until_s = 0.0  # when the newest load that has arrived was requested
        self._link_mbps = self._datagram_megabits = self._mean_delay_s = 0.0
        # These are estimated at each buffer overflow.
        self._buffer_megabits = self._headroom = inf
        self._overflow_s = -inf
        self._limit_mbps = self._earlier_limit_mbps = 0.0

    def on_lost_feedback(self, now_s: float) -> None:
        self._set(after_lost_feedback(self.mbps), now_s)

    def on_feedback(self, report: Feedback, number: int, now_s: float, is_flood: bool) -> Signal:
        """`is_flood` makes the report a congested one, whatever the error threshold."""
        parameters = self._parameters
        self._policy.on_report(report, now_s, self._round_trip_s, self._random_loss.ratio)
        self._is_fast &= not self._policy.has_backed_off
        if not self._reports:
            self._arrived_until_s = now_s - self._period_s
            self._set(self.mbps, self._arrived_until_s)
        if report.least_round_trip_ms is not None:
            self._round_trip_s = min(self._round_trip_s, report.least_round_trip_ms / 1000)
        self._reports.append(report)
        tolerated = float(parameters.sequence_errors)
        if parameters.adaptive_sequence_errors:
            tolerated = max(tolerated, self._random_loss.tolerated(report.datagrams + report.lost))
        signal = Signal.CONGESTED if is_flood else judge(report, parameters, tolerated)
        self._bad_reports = self._bad_reports + 1 if signal is Signal.CONGESTED else 0
        if self._bad_reports == 1:
            self._congested_at_mbps = self._sent.highest_mbps()
        self._is_fast &= self._bad_reports < parameters.bad_reports
        if not report.ip_bytes:
            self._set(self._rate_in_stall(now_s), now_s)
            return signal
        is_lossy = (
            is_flood
            or sequence_errors(report, parameters) > tolerated
            or is_marked(report, parameters)
        )
        delivered_mbps = self._delivered_mbps()
        seen = self._observe(report, number, now_s, delivered_mbps, is_lossy)
        self._policy.observe(seen)
        self._is_fast &= not self._policy.has_backed_off
        mbps = self._rate_for(seen)
        if signal is Signal.CONGESTED:
            # RFC 9946 §5.1, item 5: stay under the load that met the congestion. More than that
            # can arrive, when a queue empties after a stall.
            passed_mbps = min(delivered_mbps, self._congested_at_mbps)
            if is_marked(report, parameters):  # marked load still arrives, so cut as DCTCP does
                passed_mbps *= 1 - min(1, report.ce_marks / report.datagrams) / 2
            mbps = min(mbps, passed_mbps * (1 if is_lossy else _CONGESTED_FACTOR))
        self._set(mbps, now_s)
        return signal

    def _set(self, mbps: float, now_s: float) -> None:
        # Whatever a report claims, the rate is at most _FAST_GAIN times the highest so far.
        self.mbps = min(max(mbps, MIN_MBPS), _FAST_GAIN * self._highest_mbps, self._cap_mbps)
        self._highest_mbps = max(self._highest_mbps, self.mbps)
        self._sent.add(now_s, self.mbps)

    def _delivered_mbps(self) -> float:
        # On a long path, an error in this rate goes uncorrected for long, so it is averaged more.
        least_s = _WINDOW_S if self._is_fast else max(_WINDOW_S, self._round_trip_s / 3)
        duration_ns = ip_bytes = datagrams = 0
        for report in reversed(self._reports):
            duration_ns += report.duration_ns
            ip_bytes += report.ip_bytes
            datagrams += report.datagrams
            has_enough = self._is_fast or datagrams >= _WINDOW_DATAGRAMS
            if has_enough and duration_ns >= least_s * NS_PER_S:
                break
        return ip_bytes * 8e-6 / max(duration_ns / NS_PER_S, _WINDOW_S)

    def _rate_in_stall(self, now_s: float) -> float:
        """Nothing arrived. The link's rate is kept, so that the load returns to it at once."""
        due_until_s = now_s - self._round_trip_s - self._period_s
        overdue_megabits = self._sent.megabits(self._arrived_until_s, due_until_s)
        if overdue_megabits < _STALL_DATAGRAMS * self._datagram_megabits:
            return self.mbps
        floor_mbps = _STALL_FLOOR_SHARE * self._link_mbps
        return min(self.mbps, max(self.mbps * _STALL_FACTOR, floor_mbps))

    def _delays_s(self, report: Feedback) -> tuple[float, float, float]:
        """The least, the mean and the greatest delay variation, of the kind that steers."""
        if self._parameters.one_way_delay and report.one_way_variation_ms is not None:
            least_ms, most_ms = report.least_one_way_variation_ms, report.most_one_way_variation_ms
            return least_ms / 1000, report.one_way_variation_ms / 1000, most_ms / 1000
        sample_ms = report.round_trip_variation_ms
        sample_s = self._mean_delay_s if sample_ms is None else sample_ms / 1000
        return sample_s, sample_s, sample_s

    def _observe(
        self, report: Feedback, number: int, now_s: float, delivered_mbps: float, is_lossy: bool
    ) -> Observation:
        """Update the estimates of the link, its queue and its buffer."""
        parameters, round_trip_s = self._parameters, self._round_trip_s
        low_s = parameters.low_delay_ms / 1000
        least_s, mean_s, most_s = self._delays_s(report)
        # The newest datagram's delay is not reported, so the trend of the mean stands in for it.
        newest_s = min(max(mean_s + (mean_s - self._mean_delay_s) / 2, least_s), most_s)
        self._mean_delay_s, self._arrived_until_s = mean_s, now_s - round_trip_s - newest_s
        self._sent.forget_before(self._arrived_until_s - self._policy.target_s - self._period_s)
        self._datagram_megabits = report.ip_bytes * 8e-6 / report.datagrams
        datagram_s = self._datagram_megabits / delivered_mbps
        has_queue = least_s >= min(max(_LEAST_QUEUE_S, datagram_s), low_s)

        errors = sequence_errors(report, parameters)
        is_excess = self._random_loss.add(report, errors, delivered_mbps, has_queue, self._is_fast)
        # A user who raises the error threshold wants the loss under it to be tolerated.
        is_excess &= is_lossy or parameters.sequence_errors <= _DEFAULT_ERRORS
        self._is_fast &= not is_excess and least_s < low_s
        overflows = is_excess or (is_lossy and not self._is_fast)
        offered_mbps = delivered_mbps
        if parameters.adaptive_sequence_errors:
            offered_mbps /= 1 - self._random_loss.ratio
        known_mbps = 0.0 if has_queue or overflows else self._remembered_mbps()
        self._link_mbps = max(offered_mbps, known_mbps)
        if overflows:
            self._learn_buffer(now_s)
        else:
            self._test_for_room(report, now_s - most_s, has_queue)
        return Observation(
            number=number,
            now_s=now_s,
            round_trip_s=round_trip_s,
            offered_mbps=offered_mbps,
            link_mbps=self._link_mbps,
            queue_s=mean_s,
            has_queue=has_queue or self._queue_has_begun(mean_s, most_s),
            overflows=overflows,
            buffer_megabits=self._buffer_megabits,
            on_way_megabits=self._sent.megabits(self._arrived_until_s, now_s),
        )

    def _rate_for(self, seen: Observation) -> float:
        """The policy's rate while the link is full, and more while it is not."""
        mbps = self._policy.mbps(seen)
        if seen.has_queue or seen.overflows:
            return mbps
        raised_mbps = min(self._raised(seen.offered_mbps), seen.link_mbps * (1 + self._headroom))
        return max(mbps, raised_mbps, seen.link_mbps * (1 + _FIRST_HEADROOM))

    def _queue_has_begun(self, mean_s: float, most_s: float) -> bool:
        """On the ramp, one report more at full growth would overflow a small buffer."""
        if mean_s >= min(_RISING_QUEUE_S, self._parameters.low_delay_ms / 1000):
            return True
        if not self._is_fast:
            return False
        jitter_s = max((self._delays_s(each)[2] for each in list(self._reports)[:-1]), default=0)
        return most_s > jitter_s + _LEAST_QUEUE_S

    def _remembered_mbps(self) -> float:
        """A link without a queue may carry more than it delivered, so its earlier rate stands.

        That rate fades only while load is offered at it, as when the sender cannot keep up.
        """
        until_s = self._arrived_until_s
        tried_mbps = self._sent.megabits(until_s - self._period_s, until_s) / self._period_s
        if tried_mbps < _CONGESTED_FACTOR * self._link_mbps:
            return self._link_mbps
        fading: float = 0.5 ** (self._period_s / (_RATE_MEMORY_S + self._round_trip_s))
        return self._link_mbps * fading

    def _learn_buffer(self, now_s: float) -> None:
        """A small buffer, an AQM or a policer drops load before the queue reaches its target."""
        held_s = BUFFER_SHARE * max(self._delays_s(each)[2] for each in self._reports)
        if held_s < self._policy.target_s:  # else the link had only slowed down or stalled
            newest_s = BUFFER_SHARE * self._delays_s(self._reports[-1])[2]
            self._buffer_megabits = newest_s * self._link_mbps
            if self._headroom >= _CLEAR_HEADROOM:
                self._earlier_limit_mbps = self._limit_mbps
            self._limit_mbps = self._link_mbps
            self._headroom, self._overflow_s = _FIRST_HEADROOM, now_s

    def _test_for_room(self, report: Feedback, entered_s: float, has_queue: bool) -> None:
        """While load at the link's rate passes without loss, the link may have become faster."""
        loop_s = self._round_trip_s + self._period_s
        lower_mbps, higher_mbps = sorted((self._limit_mbps, self._earlier_limit_mbps))
        is_same_limit = higher_mbps < _SAME_LIMIT_FACTOR * lower_mbps
        has_loss = self._random_loss.has_excess and (is_same_limit or report.lost)
        if entered_s - self._overflow_s > loop_s and not has_loss:
            proof = report.datagrams / _PROOF_DATAGRAMS if is_same_limit else 1
            growth = _GAIN ** min(self._period_s / loop_s, proof)
            self._headroom *= growth
            self._buffer_megabits *= 1 if has_queue else growth

    def _raised(self, offered_mbps: float) -> float:
        """The link is not full. The rate grows smoothly, and stays tied to what arrives."""
        is_fast = self._is_fast and self._round_trip_s < _LONG_ROUND_TRIP_S
        gain = _FAST_GAIN if is_fast else _GAIN
        loop_s = max(self._period_s, self._round_trip_s + self._period_s / 2)
        # At the first rate, one datagram more or less is a large part of a report.
        rounding_mbps = self._datagram_megabits / self._period_s if self._is_fast else 0
        growth: float = gain ** (self._period_s / loop_s)
        return min(gain * (offered_mbps + rounding_mbps), self.mbps * growth)
