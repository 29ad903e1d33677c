"""The server's end of one connection, from an accepted Setup on (RFC 9946 §6.2.2, §7.2, §9)."""

from msgspec.structs import asdict, replace

from pathgauge.base.errors import Failure
from pathgauge.base.units import NS_PER_MS, NS_PER_S, Now, to_mbps, to_ns
from pathgauge.metrics.capacity.filling import BOUND_MS, asks_to_fill
from pathgauge.metrics.capacity.record import FlowRecord
from pathgauge.metrics.capacity.settings import Direction
from pathgauge.protocols.udpstp import tracking_request
from pathgauge.protocols.udpstp.actions import Action, Connect, Send
from pathgauge.protocols.udpstp.channel import RejectedError
from pathgauge.protocols.udpstp.connection import GRACE_NS, Connection, State
from pathgauge.protocols.udpstp.load.rate_control import (
    FixedLeader,
    Leader,
    RateControl,
    TrackingLeader,
)
from pathgauge.protocols.udpstp.load.role import Role
from pathgauge.protocols.udpstp.messages import Activation, ActivationCode, Null, SendingRate
from pathgauge.protocols.udpstp.server.admission import ABANDONED_NS, Ticket
from pathgauge.protocols.udpstp.server.policy import Policy

# Room for a queue that empties, or a shaper's burst, on top of a client that keeps its grant.
_OVERRUN_FACTOR = 1.5
_OVERRUN_MBPS = 1.0
_MISSED_REPORTS = 3  # in a row, before a client can count as gone

SHUTDOWN = Failure("shutdown", "The server is shutting down.", "")
NOT_ACTIVATED = Failure(
    "not_activated", "No Activation Request reached the data port.", "Check the firewall."
)
_CLIENT_LOST = Failure("peer_lost", "The client fell silent.", "")
_OVERRUN = Failure("bandwidth_overrun", "The client sent faster than it was granted.", "")
_FIXED_RATE = Failure(
    "fixed_rate_refused", "The client asked for a fixed rate.", "--allow-fixed-rate permits it."
)
_ECN = Failure("ecn_refused", "The client asked for ECN.", "--allow-ecn permits it.")
_WRONG_DIRECTION = Failure(
    "direction_refused", "The client reserved bandwidth in the other direction.", ""
)


class ServerConnection(Connection):
    def __init__(self, ticket: Ticket, policy: Policy, header_bytes: int, now: Now) -> None:
        record = FlowRecord(settings=ticket.settings, header_bytes=header_bytes)
        until_ns = now.monotonic_ns + to_ns(ticket.settings.setup_timeout_s)
        super().__init__(record, ticket.channel, State.READY, until_ns)
        self._ticket, self.setup_request = ticket, ticket.request
        self._policy = policy
        self._answered_ns = now.monotonic_ns
        self.direction: Direction | None = None
        self._client_sees_early_stop = False

    def greeting(self, test_port: int, now: Now) -> tuple[bytes, bytes]:
        """The Setup Response, for the control port, and the Null Request, for the test port."""
        response = self._ticket.acceptance(test_port)
        return self._channel.seal(response, now.unix_s), self._channel.seal(Null(), now.unix_s)

    def on_connected(self, own_address: str, peer_address: str) -> None:
        self.record.client = peer_address

    def on_unreachable(self, port_closed: bool, reason: str) -> None:
        """A client's firewall may well reject the Null Request, and the test still work."""

    def _on_control(self, datagram: bytes, arrival_ns: int, now: Now) -> list[Action]:
        try:
            request = self._channel.open(datagram, Activation, now.unix_s)
        except RejectedError:
            return []
        if request.code != ActivationCode.NONE:
            return []
        ticket, record = self._ticket, self.record
        if refusal := self._refusal(request):
            plain = replace(request.parameters, ecn=0, ce_threshold=0, held_sub_intervals=0)
            response = replace(
                request, code=ActivationCode.REFUSED, parameters=plain, rate=SendingRate()
            )
            self.close(refusal)
            return [Connect(), Send(self._channel.seal(response, now.unix_s))]
        granted = self._policy.grant(
            request.parameters, ticket.may_fix_rate, ticket.settings.max_bandwidth_mbps
        )
        if self._channel.auth_mode > 1:  # the digest takes the place of the counts of marks
            granted = replace(granted, ecn=0, ce_threshold=0)
        self.direction = request.direction
        self._client_sees_early_stop = tracking_request.asks_for_tracking(request)
        running = granted
        if tracking_request.asks_for_tracking(request) and asks_to_fill(request.parameters):
            # Any client may: this load backs off at each loss, whatever the delay thresholds.
            granted = replace(granted, low_delay_ms=BOUND_MS, upper_delay_ms=BOUND_MS)
        if self._runs_tracking(request):
            # udpst asks for round-trip delay by default, which is one sample in each report.
            if not tracking_request.asks_for_tracking(request):
                granted = replace(granted, one_way_delay=True)
            running = tracking_request.with_tracking(request, granted)
            asked_mbps = ticket.request.max_bandwidth_mbps or None
            has_own_limit = ticket.settings.max_bandwidth_mbps != asked_mbps
            granted = tracking_request.confirmation(request, granted, has_own_limit)
        record.settings = replace(record.settings, **asdict(running))
        record.control_round_trip_ns = round_trip_ns = max(0, arrival_ns - self._answered_ns)
        control = self._control(round_trip_ns)
        reports_ns = _MISSED_REPORTS * running.feedback_interval_ms * NS_PER_MS
        self._abandoned_ns = max(ABANDONED_NS, reports_ns)
        sends, self._checked = request.direction == "down", (now.monotonic_ns, 0)
        rate = SendingRate() if sends else control.advice()
        response = replace(request, code=ActivationCode.ACCEPTED, parameters=granted, rate=rate)
        reply = Send(self._channel.seal(response, now.unix_s))
        actions = [Connect(), reply, *self._run(sends, control, now)]
        self._update_expiry()
        return actions

    def _control(self, round_trip_ns: int) -> RateControl:
        settings, header_bytes = self.record.settings, self.record.header_bytes
        if settings.rate_mbps is not None:
            return FixedLeader(settings, header_bytes)
        kind = TrackingLeader if settings.algorithm == "tracking" else Leader
        return kind(settings, header_bytes, round_trip_ns, not self._ticket.may_fix_rate)

    def stop(self, now: Now, failure: Failure | None = None) -> list[Action]:
        """udpst takes any STOP2 for a whole test. Only silence tells it of a shutdown."""
        if failure is SHUTDOWN and self.state is State.RUNNING and not self._client_sees_early_stop:
            return self.close(failure)
        return super().stop(now, failure)

    def give_way(self) -> list[Action]:
        """Closes this connection, to free its reservation for a new test of the same client."""
        ends = {State.READY: NOT_ACTIVATED, State.RUNNING: _CLIENT_LOST}
        return self.close(ends.get(self.state))

    def _update_expiry(self) -> None:
        assert self.role
        if self.state is State.STOPPING:  # by then the client has had the last report
            self._ticket.over_at_ns = self._stopping_since_ns + self.role.round_trip_ns
        else:
            self._ticket.over_at_ns = self.role.heard_ns + self._abandoned_ns

    def _runs_tracking(self, request: Activation) -> bool:
        is_wanted = tracking_request.asks_for_tracking(request) or self._policy.algorithm
        return bool(is_wanted) and request.parameters.rate_mbps is None

    def _refusal(self, request: Activation) -> Failure | None:
        setup = self._ticket.request
        if setup.max_bandwidth_mbps and setup.upstream != (request.direction == "up"):
            return _WRONG_DIRECTION
        # §4.1: a consumer must not be able to start a fixed-rate test.
        if request.parameters.rate_mbps is not None and not self._ticket.may_fix_rate:
            return _FIXED_RATE
        # udpst would run without ECN and say nothing, which reads as a path that keeps the bits.
        has_ecn = self._policy.allow_ecn or self._policy.udpst_extensions
        is_unaware = not tracking_request.asks_for_tracking(request)
        if request.parameters.ce_threshold and is_unaware and not has_ecn:
            return _ECN
        return None

    def _control_timeout(self) -> Failure:
        return NOT_ACTIVATED

    def _review(self, role: Role, now: Now) -> list[Action]:
        now_ns = now.monotonic_ns
        grace_ns = GRACE_NS + role.round_trip_ns
        self._update_expiry()
        if role.peer_stopped:  # the client confirms our stop, or ends the test early
            return self.close()
        if self.state is State.STOPPING:
            overdue = now_ns - self._stopping_since_ns > grace_ns
            return self.close() if overdue or role.timed_out else []
        if role.timed_out:
            return self.close(_CLIENT_LOST)
        if self.direction == "up" and self._overran(now_ns):
            return self.stop(now, _OVERRUN)
        # RFC 9097 §7.2: the load outlasts the measurement, whose clock starts at the first arrival.
        if now_ns >= self._ends_ns + (0 if self._has_all_intervals(role) else grace_ns):
            return self.stop(now)
        return []

    def _overran(self, now_ns: int) -> bool:
        """Judged each second, since the client chooses how long a sub-interval is."""
        record, (since_ns, before_bytes) = self.record, self._checked
        granted_mbps, totals = record.settings.max_bandwidth_mbps, record.received
        if granted_mbps is None or totals is None or now_ns - since_ns < NS_PER_S:
            return False
        ip_bytes = totals.payload_bytes + totals.datagrams * record.header_bytes
        self._checked = now_ns, ip_bytes
        mbps = to_mbps(ip_bytes - before_bytes, now_ns - since_ns)
        return mbps > granted_mbps * _OVERRUN_FACTOR + _OVERRUN_MBPS
