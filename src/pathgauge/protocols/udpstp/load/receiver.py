"""The role that counts Load PDUs and sends Status PDUs (RFC 9946 §8.2)."""

from pathgauge.base.units import NS_PER_MS, Now
from pathgauge.metrics.capacity.counts import Interval, ReceiverConfig, ReceiverReading
from pathgauge.metrics.capacity.settings import ECT_BITS
from pathgauge.protocols.udpstp.actions import Action, Reading, Send
from pathgauge.protocols.udpstp.load.role import STOP_INTERVAL_NS, Role
from pathgauge.protocols.udpstp.messages import Status, SubIntervalReport
from pathgauge.protocols.udpstp.reports import report_interval, report_trial


class LoadReceiver(Role):
    def start(self, now: Now) -> list[Action]:
        self._status_number = 0
        self._elapsed_ns = 0  # of the sub-intervals reported so far
        self._minima: tuple[int, int | None] | None = None
        self._kept: list[Interval] | None = None
        self._report = SubIntervalReport()
        self._reported: tuple[Interval, int | None] | None = None  # what `_report` was made from
        self.deadline_ns = now.monotonic_ns + self._feedback_interval_ns
        self._trial_start_ns = now.monotonic_ns
        interval_ns = self._settings.sub_interval_ms * NS_PER_MS
        return [ReceiverConfig(interval_ns, self.wall_offset_ns, self._settings.checksums)]

    def on_timer(self, reading: Reading, now: Now) -> list[Action]:
        assert isinstance(reading, ReceiverReading)
        self._keep(reading)
        period_ns = STOP_INTERVAL_NS if self.stopping else self._feedback_interval_ns
        # Absolute deadlines do not drift; after a stall we start afresh rather than bunch up.
        self.deadline_ns += period_ns
        if self.deadline_ns < now.monotonic_ns + period_ns // 2:
            self.deadline_ns = now.monotonic_ns + period_ns
        self.timed_out = reading.drained_ns - self.heard_ns >= self._timeout_ns
        self.stops_sent += self.stopping
        # §8.2: no Status before the first Load PDU. The peer's STOP2 is answered by our own.
        if self.timed_out or not self.has_heard or (self.peer_stopped and not self.stopping):
            return []
        return [Send(self._channel.seal(self._status(reading, now), now.unix_s))]

    def _keep(self, reading: ReceiverReading) -> None:
        record, totals = self._record, reading.totals
        record.received = totals
        record.peer_rx_stopped = totals.peer_rx_stopped
        if totals.largest_payload_bytes:
            record.largest_packet_bytes = totals.largest_payload_bytes + record.header_bytes
        self.peer_stopped = totals.stop_seen
        if totals.last_arrival_ns is not None:
            self.heard_ns, self.has_heard = totals.last_arrival_ns, True
        if reading.intervals is self._kept:  # the engine gives the same list until it changes
            return
        self._kept = reading.intervals
        for interval in reading.intervals:
            if interval.index < self._settings.sub_interval_count:
                record.intervals[interval.index] = interval
                record.least_transits_ns.setdefault(interval.index, totals.least_transit_ns)
                # The newest is read again next time: a late datagram may yet cancel a loss.
                self.cursor = interval.index

    def _status(self, reading: ReceiverReading, now: Now) -> Status:
        self._status_number += 1
        totals = reading.totals
        # Like a sub-interval, a trial ends at its last arrival, and so spans whole packets.
        end_ns = self.heard_ns if reading.trial.datagrams else now.monotonic_ns
        duration_ns, self._trial_start_ns = max(0, end_ns - self._trial_start_ns), end_ns
        status = report_trial(self._status_number, reading.trial, duration_ns, totals)
        status.stop = self.stopping
        status.rx_stopped = self._rx_stopped(reading.drained_ns)
        status.sent_ns = now.monotonic_ns + self.wall_offset_ns
        minima = (status.least_transit_ms, status.least_round_trip_ms)
        status.minimum_changed, self._minima = minima != self._minima, minima
        if self._settings.ce_threshold:
            status.ce_marks = reading.trial.ce_marks
            status.ecn_bleached = self._record.ecn_bleached = totals.not_ect > 0
            # One sample in each report is enough, since a device that rewrites ECT does so always.
            if (ecn := (totals.traffic_class or 0) & 3) in ECT_BITS.values():
                self._record.ect_changed = self._record.ect_changed or ecn != self._settings.ecn
            status.ect_changed = self._record.ect_changed
        self._take_feedback(status, now.monotonic_ns, reading.trial.local_drops)
        status.rate = self.control.advice()

        # A Status holds one sub-interval, so after a stall the backlog goes out in turn.
        intervals = self._record.intervals
        if intervals and self.reported_intervals <= self.cursor:
            while self.reported_intervals not in intervals:
                self.reported_intervals += 1
            self._elapsed_ns += intervals[self.reported_intervals].duration_ns
            self.reported_intervals += 1
        if self.reported_intervals:
            latest = intervals[self.reported_intervals - 1]
            status.sub_interval_number = self.reported_intervals
            if (latest, status.least_round_trip_ms) != self._reported:
                self._reported = latest, status.least_round_trip_ms
                self._report = report_interval(latest, self._elapsed_ns, totals)
            status.sub_interval = self._report
            if self._settings.ce_threshold:
                status.sub_interval_ce_marks = latest.counts.ce_marks
        return status
