"""What the two roles of the data phase share. Direction only picks which end plays which."""

from abc import ABC, abstractmethod

from pathgauge.base.units import NS_PER_MS, NS_PER_S, Now, to_ns
from pathgauge.metrics.capacity.record import FlowRecord
from pathgauge.protocols.udpstp.actions import Action, Reading
from pathgauge.protocols.udpstp.channel import Channel
from pathgauge.protocols.udpstp.load.rate_control import RateControl
from pathgauge.protocols.udpstp.messages import Status
from pathgauge.protocols.udpstp.reports import reported_trial

STOP_INTERVAL_NS = 10 * NS_PER_MS  # between repeats of STOP2


class Role(ABC):
    deadline_ns: int  # when on_timer is due

    def __init__(
        self, record: FlowRecord, channel: Channel, control: RateControl, now: Now
    ) -> None:
        self._record = record
        self._settings = record.settings
        self._channel = channel
        self.control = control
        self.wall_offset_ns = now.wall_offset_ns
        self._timeout_ns = to_ns(record.settings.timeout_s)
        self._feedback_interval_ns = record.settings.feedback_interval_ms * NS_PER_MS
        # Nothing can come sooner than a round trip. A peer can inflate that, so it is bounded.
        self.round_trip_ns = min(record.control_round_trip_ns or 0, max(self._timeout_ns, NS_PER_S))
        self.heard_ns = now.monotonic_ns + self.round_trip_ns
        self.cursor = 0  # where the engine's next reading starts
        self.has_heard = False
        self.peer_stopped = False
        self.timed_out = False
        self.stopping = False
        self.stops_sent = 0
        self.reported_intervals = 0
        self.latest_status: Status | None = None

    @abstractmethod
    def start(self, now: Now) -> list[Action]: ...

    @abstractmethod
    def on_timer(self, reading: Reading, now: Now) -> list[Action]: ...

    def on_datagram(self, datagram: bytes, arrival_ns: int, now: Now) -> list[Action]:
        return []

    def begin_stop(self, now: Now) -> list[Action]:
        self.stopping = True
        self.deadline_ns = now.monotonic_ns
        return []

    def _rx_stopped(self, now_ns: int) -> bool:
        """The rxStopped flag (§8.1). It is set at half the timeout, before we stop sending (§5.1).

        It is never set before the peer's first PDU, since a udpst client would exit with a warning.
        """
        return self.has_heard and now_ns - self.heard_ns > self._timeout_ns // 2

    def _take_feedback(
        self, status: Status, now_ns: int, local_drops: int = 0, is_held: bool = False
    ) -> None:
        self.latest_status = status
        is_held = is_held or self.reported_intervals < self._settings.held_sub_intervals
        if is_held != self.control.is_held:
            self.control.hold(is_held)
        if not status.stop:
            signal = self.control.on_status(status, now_ns)
            if self._record.trials is not None:
                self._record.trials.append(
                    reported_trial(status, signal, self._record.header_bytes, local_drops)
                )
