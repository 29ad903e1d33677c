"""The role that sends Load PDUs and reads Status PDUs (RFC 9946 §8)."""

from collections import deque

from pathgauge.base.statistics import Spread
from pathgauge.base.units import NS_PER_MS, NS_PER_S, Now
from pathgauge.metrics.capacity.load import (
    FALLBACK_PACKET_BYTES,
    LOAD_HEADER_BYTES,
    SenderConfig,
    SenderReading,
    Steering,
    Stream,
)
from pathgauge.protocols.udpstp.actions import Action, Reading, ReadPathMtu
from pathgauge.protocols.udpstp.channel import RejectedError
from pathgauge.protocols.udpstp.load.packet_size import SizeSearch
from pathgauge.protocols.udpstp.load.rate_control import Follower
from pathgauge.protocols.udpstp.load.role import STOP_INTERVAL_NS, Role
from pathgauge.protocols.udpstp.messages import Status, SubIntervalReport
from pathgauge.protocols.udpstp.reports import reported_interval

_READ_INTERVAL_NS = NS_PER_S  # well within the time for which the engine keeps its slots
_MAX_STATUS_GAP = 10_000  # more than the longest timeout can span
_OVERTIME_NS = 2 * NS_PER_S  # the engine then stops by itself, later than any normal stop
_STOP_STREAMS = (Stream(LOAD_HEADER_BYTES, NS_PER_S / STOP_INTERVAL_NS),)  # §9: bursts of one


class LoadSender(Role):
    def start(self, now: Now) -> list[Action]:
        self._status_number = self._status_gaps = self._echo_ns = self._oversize_sends = 0
        self._size_search: SizeSearch | None = None
        self._kept_number, self._kept_report = 0, SubIntervalReport()
        settings = self._settings
        test_ns = settings.duration_s * NS_PER_S + 3 * self.round_trip_ns
        self._last_moment_ns = now.monotonic_ns + test_ns + _OVERTIME_NS
        self._read_at_ns = now.monotonic_ns + _READ_INTERVAL_NS
        self._round_trips_ns: deque[int] = deque(maxlen=_MAX_STATUS_GAP)
        # RFC 9097 §8.1: back off after UDRT + (2 + w) * FT. The first wait adds a round trip.
        self._patience_ns = settings.upper_delay_ms * NS_PER_MS + 2 * self._feedback_interval_ns
        self._back_off_at_ns = self.heard_ns + self._patience_ns
        config = SenderConfig(
            self._record.header_bytes,
            self.wall_offset_ns,
            settings.checksums,
            settings.random_payload,
        )
        return [ReadPathMtu(), config, self._steering(now)]

    def on_datagram(self, datagram: bytes, arrival_ns: int, now: Now) -> list[Action]:
        try:
            status = self._channel.open(datagram, Status, now.unix_s)
        except RejectedError:
            return []
        # An old or replayed Status is no sign of life, and its rate is out of date.
        if not 0 < status.number - self._status_number <= _MAX_STATUS_GAP:
            return []
        self._status_gaps = status.number - self._status_number - 1
        self._status_number = status.number
        self._echo_ns = status.sent_ns
        self.heard_ns, self.has_heard = arrival_ns, True
        self.peer_stopped |= status.stop
        self._keep(status)
        if self._size_search:
            self._follow_size_search(self._size_search, status)
        self._take_feedback(status, now.monotonic_ns, 0, self._size_search is not None)
        self._back_off_at_ns = arrival_ns + self._patience_ns
        return [self._steering(now)]

    def on_timer(self, reading: Reading, now: Now) -> list[Action]:
        assert isinstance(reading, SenderReading)
        self.keep_reading(reading)
        self.timed_out = reading.expired or now.monotonic_ns >= self._until_ns()
        while now.monotonic_ns >= self._back_off_at_ns:
            if not self.has_heard and self._may_search_size():
                packet_bytes = self.control.packet_bytes()
                self._size_search = SizeSearch(packet_bytes, self._record.header_bytes)
            elif not self._size_search:
                self.control.on_lost_feedback(now.monotonic_ns)
            self._back_off_at_ns += self._feedback_interval_ns
        pause_ns = STOP_INTERVAL_NS if self.stopping else _READ_INTERVAL_NS
        self._read_at_ns = now.monotonic_ns + pause_ns
        oversize, self._oversize_sends = self._oversize_sends, reading.oversize_sends
        steering = self._steering(now)
        return [ReadPathMtu(), steering] if reading.oversize_sends > oversize else [steering]

    def begin_stop(self, now: Now) -> list[Action]:
        self.stopping = True
        self._read_at_ns = now.monotonic_ns + STOP_INTERVAL_NS
        return [self._steering(now)]

    def on_path_mtu(self, mtu_bytes: int) -> None:
        """From the next steering on, send the same rate in datagrams that fit."""
        if mtu_bytes < self.control.packet_bytes():
            self._record.lowered_packet_bytes = mtu_bytes
            self.deadline_ns = 0
        self.control.path_mtu_bytes = min(self.control.path_mtu_bytes, mtu_bytes)

    def _may_search_size(self) -> bool:
        """Only a server tries smaller packets, since only it can make the search ignore loss."""
        is_server = not isinstance(self.control, Follower)
        return is_server and self.control.packet_bytes() > FALLBACK_PACKET_BYTES[-1]

    def _follow_size_search(self, search: SizeSearch, status: Status) -> None:
        search.on_status(status)
        if search.found_bytes:
            self.on_path_mtu(search.found_bytes)
        if search.is_over:
            self._size_search = None

    def _until_ns(self) -> int:
        # The first answer to the smaller packets takes a round trip more.
        more_ns = self.round_trip_ns if self._size_search and not self.has_heard else 0
        return min(self.heard_ns + self._timeout_ns + more_ns, self._last_moment_ns)

    def _steering(self, now: Now) -> Steering:
        until_ns, search = self._until_ns(), self._size_search
        self.deadline_ns = min(self._read_at_ns, self._back_off_at_ns, until_ns)
        if self.stopping:
            streams: tuple[Stream, ...] = _STOP_STREAMS
        else:
            streams = (
                search.streams if search and not search.found_bytes else self.control.streams()
            )
        record = self._record
        for stream in streams:
            packet_bytes = stream.payload_bytes + record.header_bytes
            record.largest_packet_bytes = max(record.largest_packet_bytes, packet_bytes)
        return Steering(
            streams,
            until_ns,
            self._echo_ns,
            self.heard_ns,
            self._status_gaps,
            self.stopping,
            self._rx_stopped(now.monotonic_ns),
        )

    def _keep(self, status: Status) -> None:
        record = self._record
        record.peer_rx_stopped |= status.rx_stopped
        record.ecn_bleached |= status.ecn_bleached and bool(self._settings.ce_threshold)
        if self._settings.ce_threshold:
            record.ect_changed = status.ect_changed
        least_ms, variation_ms = status.least_round_trip_ms, status.round_trip_variation_ms
        if least_ms is not None and variation_ms is not None:
            self._round_trips_ns.append((least_ms + variation_ms) * NS_PER_MS)
        number, report = status.sub_interval_number, status.sub_interval
        if number == self._kept_number and report == self._kept_report:  # as in most Status PDUs
            return
        self._kept_number, self._kept_report = number, report
        # Each repeat replaces the last: a late datagram may have cancelled a loss.
        if 0 < number <= self._settings.sub_interval_count:
            index = number - 1
            record.intervals[index] = reported_interval(status, bool(self._settings.ce_threshold))
            if index >= self.reported_intervals:
                self._keep_delays(index, status.least_transit_ms)
        self.reported_intervals = max(self.reported_intervals, number)

    def _keep_delays(self, index: int, least_transit_ms: int) -> None:
        """A sub-interval's report has only the extreme round trips, but each Status has one."""
        record, samples = self._record, Spread()
        record.least_transits_ns[index] = least_transit_ms * NS_PER_MS
        extremes = record.intervals[index].counts.round_trip
        for sample_ns in self._round_trips_ns:
            # A sample outside the extremes belongs to another sub-interval.
            if extremes.count and extremes.min_ns <= sample_ns <= extremes.max_ns:
                samples.add(sample_ns)
        record.reported_round_trips[index] = samples
        self._round_trips_ns.clear()

    def keep_reading(self, reading: SenderReading) -> None:
        record = self._record
        if slots := [(0, 0)] * (reading.first_slot - self.cursor) + reading.slots:
            sent, missed = zip(*slots, strict=True)
            record.slots_sent.extend(sent)
            record.slots_missed.extend(missed)
        self.cursor = len(record.slots_sent)
        record.sent_ip_bytes, record.sent_datagrams = reading.ip_bytes, reading.datagrams
        record.refused_sends = reading.refused_sends
        self.stops_sent = reading.stop_datagrams
