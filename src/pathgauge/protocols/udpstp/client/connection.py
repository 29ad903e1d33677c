"""The client's end of one connection (RFC 9946 §6.1, §6.3, §7.1, §7.3, §9)."""

from msgspec.structs import asdict, replace

from pathgauge.base.errors import Failure
from pathgauge.base.units import NS_PER_MS, NS_PER_S, Now
from pathgauge.metrics.capacity.rates import row_mbps
from pathgauge.metrics.capacity.record import FlowRecord
from pathgauge.metrics.capacity.settings import RANGES, Direction, Parameters
from pathgauge.protocols.udpstp import tracking_request
from pathgauge.protocols.udpstp.actions import Action, Connect, Send
from pathgauge.protocols.udpstp.channel import Channel, RejectedError
from pathgauge.protocols.udpstp.client import failures
from pathgauge.protocols.udpstp.connection import GRACE_NS, Connection, State
from pathgauge.protocols.udpstp.load.rate_control import Follower
from pathgauge.protocols.udpstp.load.role import Role
from pathgauge.protocols.udpstp.messages import Activation, ActivationCode, Setup, SetupCode

_STOP_REPEATS = 3  # so that a single lost STOP2 does not leave the server waiting
_READY_WAITS = 3  # Setup timeouts to wait, while the test's other connections finish their Setup
_EARLY_STOP_MARGIN_NS = 50 * NS_PER_MS  # the two ends' timers differ by less than this
_NO_ROOM = (SetupCode.NO_CONNECTION, SetupCode.BANDWIDTH_EXCEEDED)


class ClientConnection(Connection):
    """One attempt: control PDUs are not sent again (§6.1). `patience_ns` bounds each step."""

    _follower_type = Follower

    def __init__(
        self,
        record: FlowRecord,
        channel: Channel,
        direction: Direction,
        request: Setup,
        patience_ns: int,
    ) -> None:
        super().__init__(record, channel, State.SETUP, 0)
        self._direction = direction
        self.setup_request = request
        self._patience_ns = patience_ns
        self._asked_ns = 0
        self._unverified: Setup | None = None
        self._granted_duration_s = 0
        self.refusal_code: int | None = None
        self.test_port = 0
        self.has_asked_to_start = False
        self.was_turned_back = False  # for lack of room, or by an ICMP error from the data port

    @property
    def claimed_refusal_code(self) -> int | None:
        """Includes an unverified code. Use it only to explain a failure, never to act on."""
        return self.refusal_code or (self._unverified.code if self._unverified else None)

    @property
    def wants_other_bits(self) -> bool:
        return self.refusal_code in (SetupCode.BAD_JUMBO, SetupCode.BAD_TRADITIONAL_MTU)

    def start(self, now_ns: int, unix_s: int) -> list[Action]:
        """`unix_s` is the second from which the channel's keys were derived."""
        self._asked_ns = now_ns
        self._control_deadline_ns = now_ns + self._patience_ns
        return [Send(self._channel.seal(self.setup_request, unix_s))]

    def stop_waiting_for_setup(self) -> list[Action]:
        return self.close(self._control_timeout()) if self.state is State.SETUP else []

    def activate(self, now: Now, patience_ns: int | None = None) -> list[Action]:
        """This is separate from Setup, so that the connections of one test can start together."""
        if self.state is not State.READY:
            return []
        self.state, self._asked_ns = State.ACTIVATION, now.monotonic_ns
        round_trip_ns = self.record.control_round_trip_ns or 0
        self.has_asked_to_start = True
        patience_ns = patience_ns or self._patience_ns
        self._control_deadline_ns = now.monotonic_ns + patience_ns + round_trip_ns
        self._activation = tracking_request.request_for(self._direction, self.record.settings)
        return [Send(self._channel.seal(self._activation, now.unix_s))]

    def on_connected(self, own_address: str, peer_address: str) -> None:
        self.record.client = own_address

    def on_unreachable(self, port_closed: bool, reason: str) -> None:
        if self.state is State.SETUP:
            self.close(failures.unreachable(self.record.server, port_closed, reason))
        elif self.state is State.ACTIVATION:
            self.was_turned_back = True
            self.close(self._control_timeout())

    def _on_control(self, datagram: bytes, arrival_ns: int, now: Now) -> list[Action]:
        # The Null Request needs no answer and may come at any time: it fails these by its length.
        try:
            if self.state is State.SETUP:
                return self._on_setup(datagram, arrival_ns, now)
            if self.state is State.ACTIVATION:
                response = self._channel.open(datagram, Activation, now.unix_s)
                return self._on_activation(response, arrival_ns, now)
        except RejectedError:
            pass
        return []

    def _answers_us(self, response: Setup) -> bool:
        request = self.setup_request
        ours = (request.test_id, request.connection_index)
        return response.is_response and (response.test_id, response.connection_index) == ours

    def _on_setup(self, datagram: bytes, arrival_ns: int, now: Now) -> list[Action]:
        claims = self._channel.claims(datagram)
        if claims is None:
            return []
        try:
            response = self._channel.open(datagram, Setup, now.unix_s)
        except RejectedError as rejected:
            response = self._channel.peek(datagram, Setup)
            if self._answers_us(response) and rejected.fault == "time":
                return self.close(failures.clock_skew(claims.unix_s - now.unix_s))
            if self._answers_us(response) and response.code > SetupCode.ACCEPTED:
                self._unverified = response  # it may be forged, so we keep waiting
            return []
        if not self._answers_us(response):
            return []
        is_our_version = response.version == self.setup_request.version
        if response.code != SetupCode.ACCEPTED or not is_our_version or not response.test_port:
            self.refusal_code = response.code
            self.was_turned_back = response.code in _NO_ROOM
            return self.close(failures.refused(self._channel.wire, response))
        self.state, self.test_port = State.READY, response.test_port
        self.record.control_round_trip_ns = max(0, arrival_ns - self._asked_ns)
        self._control_deadline_ns = now.monotonic_ns + _READY_WAITS * self._patience_ns
        return [Connect(response.test_port)]

    def _on_activation(self, response: Activation, arrival_ns: int, now: Now) -> list[Action]:
        record, asked = self.record, self.record.settings
        if response.code == ActivationCode.NONE or response.direction != self._direction:
            return []
        if response.code != ActivationCode.ACCEPTED:
            return self.close(failures.activation_refused(response.code, asked))
        if wrong := _unacceptable(response.parameters, asked):
            return self.close(failures.unacceptable(wrong))
        round_trip_ns = max(0, arrival_ns - self._asked_ns)
        record.control_round_trip_ns = min(record.control_round_trip_ns or 0, round_trip_ns)
        # §7.3: adopt what was granted. A longer test than we asked for, we end ourselves.
        self._granted_duration_s = response.parameters.duration_s
        request, parameters = self._activation, response.parameters
        if tracking_request.is_confirmed(request, response):
            parameters = replace(parameters, fast_step_rows=asked.fast_step_rows)
            parameters = tracking_request.with_tracking(request, parameters)
            record.server_has_limit = tracking_request.announces_own_limit(request, response)
        granted = asdict(parameters)
        granted["duration_s"] = min(self._granted_duration_s, asked.duration_s)
        record.settings = replace(asked, **granted)
        control = self._follower_type(record.settings, record.header_bytes, response.rate)
        actions = self._run(self._direction == "up", control, now)
        if tracking_request.must_ask_again(self._activation, response, asked):
            return actions + self.stop(now, failures.NO_TRACKING)
        return actions

    def _control_timeout(self) -> Failure:
        server = self.record.server
        if self.state is not State.SETUP:
            return failures.data_port_silent(server, self.test_port)
        if self._unverified:
            return failures.unverified(self._channel.wire, self._unverified)
        return failures.no_answer(server, has_key=bool(self._channel.auth_mode))

    def _review(self, role: Role, now: Now) -> list[Action]:
        now_ns, record, ends_ns = now.monotonic_ns, self.record, self._ends_ns
        if self.state is State.STOPPING:
            overdue = now_ns - self._stopping_since_ns > GRACE_NS
            done = role.stops_sent >= _STOP_REPEATS or role.timed_out or overdue
            return self.close() if done else []
        elapsed_s = record.settings.duration_s - (ends_ns - now_ns) / NS_PER_S
        if role.peer_stopped:
            complete = len(record.intervals) >= record.settings.sub_interval_count
            early = not complete and now_ns + role.round_trip_ns + _EARLY_STOP_MARGIN_NS < ends_ns
            return self.stop(now, failures.stopped_by_server(elapsed_s) if early else None)
        if role.timed_out:
            heard_s = elapsed_s - (now_ns - role.heard_ns) / NS_PER_S
            record.silent_from_s = heard_s if role.has_heard else None
            return self.close(failures.server_lost(record, self._direction, record.silent_from_s))
        cut_short = self._granted_duration_s > record.settings.duration_s
        # §9: if STOP2 never shows, our own timer ends the test.
        overdue = now_ns > ends_ns + 2 * (GRACE_NS + role.round_trip_ns)
        # A server that fell silent before the end has cut the test short: the timeout says so.
        overdue &= role.heard_ns + _EARLY_STOP_MARGIN_NS >= ends_ns
        if overdue or (cut_short and self._has_all_intervals(role)):
            return self.stop(now)
        return []


def _unacceptable(granted: Parameters, asked: Parameters) -> str | None:
    """The name of a granted value that a client must not adopt."""
    for name, value in asdict(granted).items():
        if name in RANGES and value is not None and not RANGES[name][0] <= value <= RANGES[name][1]:
            return name
    # A search in place of a fixed rate could rise without limit.
    is_other_kind = (granted.rate_mbps is None) != (asked.rate_mbps is None)
    if is_other_kind or (granted.rate_mbps or 0) > (asked.rate_mbps or 0):
        return "rate_mbps"
    if (granted.start_rate_mbps or 0) > (asked.start_rate_mbps or asked.rate_mbps or row_mbps(0)):
        return "start_rate_mbps"
    if granted.ecn not in (0, asked.ecn):
        return "ecn"
    if granted.sub_interval_ms > 1000 * min(granted.duration_s, asked.duration_s):
        return "sub_interval_ms"
    return None
