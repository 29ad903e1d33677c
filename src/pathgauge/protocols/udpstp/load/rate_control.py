"""Who picks the rate: the search always runs on the server, and a sending client follows it."""

from abc import ABC, abstractmethod
from math import inf

from pathgauge.base.units import NS_PER_MS, NS_PER_S, to_mbps
from pathgauge.metrics.capacity import tracking
from pathgauge.metrics.capacity.filling import FullQueue, asks_to_fill
from pathgauge.metrics.capacity.load import (
    DEFAULT_PACKET_BYTES,
    JUMBO_PACKET_BYTES,
    TRADITIONAL_PACKET_BYTES,
    Stream,
    stream_of,
)
from pathgauge.metrics.capacity.queue_policy import QueuePolicy, SmallQueue
from pathgauge.metrics.capacity.random_loss import MAX_RANDOM_LOSS_RATIO
from pathgauge.metrics.capacity.rates import GIGABIT_ROW, MAX_MBPS, row_at_most, row_mbps
from pathgauge.metrics.capacity.search import Feedback, Signal, judge, new_search
from pathgauge.metrics.capacity.settings import Settings
from pathgauge.protocols.udpstp.messages import SendingRate, Status
from pathgauge.protocols.udpstp.reports import reported_feedback
from pathgauge.protocols.udpstp.sending_rate import describe_rate, follow_rate, streams_mbps

_COARSE_ROWS = 15  # up to here, one row is a large part of the rate
_STEADY_FACTOR = 1.25  # between the most and the least that a steady link delivers in a report
_ROUNDING_DATAGRAMS = 2  # a report has one more or one less by chance
_DEFAULT_ERRORS = Settings().sequence_errors


class RateControl(ABC):
    def __init__(self, settings: Settings, header_bytes: int) -> None:
        self._settings = settings
        self._header_bytes = header_bytes
        self._search = new_search(settings, settings.max_bandwidth_mbps)
        self.path_mtu_bytes = JUMBO_PACKET_BYTES
        self.is_held = False
        # The rate and the path MTU for which the streams and the advice were last worked out.
        self._streams_for = self._advice_for = (-1.0, 0)
        self.hold(settings.held_sub_intervals > 0)

    @property
    def mbps(self) -> float:
        return row_mbps(self._search.row)

    @property
    def row(self) -> int:
        return row_at_most(self.mbps)

    def hold(self, held: bool) -> None:
        """udpst's held start: a search stays at its first rate, and a fixed rate waits at row 0."""
        if held != self.is_held and self._settings.rate_mbps is not None:
            self._search.row = 0 if held else row_at_most(self._settings.rate_mbps)
        self.is_held = held

    def packet_bytes(self) -> int:
        """The largest IP packet for the present rate (RFC 9946 §6.1).

        The Setup bits permit sizes, but do not require them. Jumbo packets must be enabled at
        this end too, since most paths cannot carry them.
        """
        settings = self._settings
        if settings.jumbo and settings.packet_bytes and self.row > GIGABIT_ROW:
            permitted = JUMBO_PACKET_BYTES
        else:
            traditional = settings.traditional_mtu
            permitted = TRADITIONAL_PACKET_BYTES if traditional else DEFAULT_PACKET_BYTES
        return min(permitted, settings.packet_bytes or permitted, self.path_mtu_bytes)

    def streams(self) -> tuple[Stream, ...]:
        if (self.mbps, self.path_mtu_bytes) != self._streams_for:
            self._streams_for = self.mbps, self.path_mtu_bytes
            self._streams = (stream_of(self.mbps, self.packet_bytes(), self._header_bytes),)
        return self._streams

    @abstractmethod
    def on_status(self, status: Status, now_ns: int) -> Signal:
        """Move the rate, and return what the report said of the path."""

    def on_lost_feedback(self, now_ns: int) -> None:
        """RFC 9097 §8.1: a missing Status PDU counts as a congested one."""
        self._search.step(Signal.CONGESTED)

    def advice(self) -> SendingRate:
        """What goes in the srStruct of this end's own PDUs."""
        if (self.mbps, self.path_mtu_bytes) != self._advice_for:
            self._advice_for = self.mbps, self.path_mtu_bytes
            self._advice = describe_rate(self.mbps, self.packet_bytes())
        return self._advice


def _is_flood(feedback: Feedback) -> bool:
    """Whether loss is so heavy that it counts as congestion, whatever threshold a client set."""
    tolerated = MAX_RANDOM_LOSS_RATIO * (feedback.lost + feedback.datagrams)
    return feedback.lost > max(tolerated, _DEFAULT_ERRORS)


class Leader(RateControl):
    """The server's rate control for algorithms B and C.

    One addition to RFC 9097: under 15 Mbit/s, a single step up waits until its effect is reported.
    The plain search can swing so widely there that the path is never full for a second: 15 % low
    at 2 Mbit/s with a round trip of 100 ms. On a link that varies, the wait would make the search
    lag even more than it does, so it ends once the link has been seen to vary.
    """

    def __init__(
        self, settings: Settings, header_bytes: int, round_trip_ns: int, is_consumer: bool
    ) -> None:
        super().__init__(settings, header_bytes)
        self._is_consumer = is_consumer
        self._reports_in_flight = 1 + round_trip_ns // (settings.feedback_interval_ms * NS_PER_MS)
        self._reports_to_wait = 0
        self._least_full_mbps, self._most_full_mbps = inf, 0.0

    def _link_has_varied(self, feedback: Feedback) -> bool:
        """Only behind a standing queue is the delivered rate the link's."""
        has_queue = feedback.least_one_way_variation_ms >= self._settings.low_delay_ms
        if has_queue and feedback.datagrams and feedback.duration_ns:
            mbps = to_mbps(feedback.ip_bytes, feedback.duration_ns)
            rounding_mbps = mbps * _ROUNDING_DATAGRAMS / feedback.datagrams
            self._least_full_mbps = min(self._least_full_mbps, mbps + rounding_mbps)
            self._most_full_mbps = max(self._most_full_mbps, mbps)
        return self._most_full_mbps > _STEADY_FACTOR * self._least_full_mbps

    def on_status(self, status: Status, now_ns: int) -> Signal:
        if self.is_held:
            return Signal.HOLD
        feedback = reported_feedback(status, self._header_bytes)
        is_flood = self._is_consumer and _is_flood(feedback)
        signal = Signal.CONGESTED if is_flood else judge(feedback, self._settings)
        row, waiting = self._search.row, self._reports_to_wait > 0
        self._reports_to_wait -= waiting
        if self._link_has_varied(feedback) or signal is not Signal.CLEAN or not waiting:
            self._search.step(signal)
        if self._search.row == row + 1 <= _COARSE_ROWS and self._search.has_met_congestion:
            self._reports_to_wait = self._reports_in_flight
        return signal


class FixedLeader(RateControl):
    """The server's rate control for a fixed rate, which no report moves."""

    def on_status(self, status: Status, now_ns: int) -> Signal:
        return Signal.HOLD


class TrackingLeader(RateControl):
    """The server's rate control for the tracking search."""

    def __init__(
        self, settings: Settings, header_bytes: int, round_trip_ns: int, is_consumer: bool
    ) -> None:
        super().__init__(settings, header_bytes)
        self._is_consumer = is_consumer
        round_trip_s = round_trip_ns / NS_PER_S
        policy: QueuePolicy = SmallQueue(settings)
        if asks_to_fill(settings):
            policy = FullQueue(settings, round_trip_s)
        cap_mbps = settings.max_bandwidth_mbps
        self._tracker = tracking.Tracker(settings, cap_mbps, round_trip_s, policy)

    @property
    def mbps(self) -> float:
        return self._tracker.mbps

    def on_status(self, status: Status, now_ns: int) -> Signal:
        if self.is_held:
            return Signal.HOLD
        feedback = reported_feedback(status, self._header_bytes)
        is_flood = self._is_consumer and _is_flood(feedback)
        return self._tracker.on_feedback(feedback, status.number, now_ns / NS_PER_S, is_flood)

    def on_lost_feedback(self, now_ns: int) -> None:
        self._tracker.on_lost_feedback(now_ns / NS_PER_S)


class Follower(RateControl):
    """The client's rate control. It sends at the server's rate, and backs off in the same way."""

    def __init__(self, settings: Settings, header_bytes: int, first: SendingRate) -> None:
        super().__init__(settings, header_bytes)
        limits_mbps = settings.max_bandwidth_mbps, settings.rate_mbps
        self._most_mbps = min(limit or MAX_MBPS for limit in limits_mbps)
        self._given: SendingRate | None = None  # None while this end backs off by itself
        self._mbps = 0.0
        self._adopt(first)

    @property
    def mbps(self) -> float:
        return self._mbps

    @property
    def row(self) -> int:
        return row_at_most(self._mbps * 1.001)  # a period is rounded to 1 µs

    def on_status(self, status: Status, now_ns: int) -> Signal:
        feedback = reported_feedback(status, self._header_bytes)
        signal = Signal.HOLD if self.is_held else judge(feedback, self._settings)
        self._search.step(signal)
        self._adopt(status.rate)
        return signal

    def on_lost_feedback(self, now_ns: int) -> None:
        if self._settings.algorithm == "tracking":
            self._mbps, self._given = tracking.after_lost_feedback(self._mbps), None
            return
        row = self._search.row
        super().on_lost_feedback(now_ns)
        if self._search.row != row:
            self._mbps, self._given = row_mbps(self._search.row), None

    def streams(self) -> tuple[Stream, ...]:
        if self._given is None:
            return super().streams()
        return self._follow(self._given, self.packet_bytes())

    def advice(self) -> SendingRate:
        return SendingRate()

    def _adopt(self, given: SendingRate) -> None:
        self._given = given
        self._mbps = streams_mbps(self._follow(given, JUMBO_PACKET_BYTES), self._header_bytes)
        self._search.row = self.row

    def _follow(self, given: SendingRate, packet_bytes: int) -> tuple[Stream, ...]:
        return follow_rate(given, self._header_bytes, packet_bytes, self._most_mbps)
