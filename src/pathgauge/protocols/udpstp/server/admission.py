"""Admission control: which tests run, and whether another is within the limits (RFC 9946 §11)."""

from collections import Counter
from dataclasses import dataclass, field
from ipaddress import IPv4Address, IPv6Address

from msgspec.structs import replace

from pathgauge.base.units import NS_PER_MS
from pathgauge.keys.table import Key
from pathgauge.metrics.capacity.settings import Direction, Settings
from pathgauge.protocols.udpstp.channel import Channel
from pathgauge.protocols.udpstp.messages import Setup, SetupCode
from pathgauge.protocols.udpstp.server.policy import Policy

# A connection that has been silent this long gives way to a new test of the same host and key.
ABANDONED_NS = 250 * NS_PER_MS
# A refusal is delayed this long at most, in case such a connection frees its reservation.
MAX_HOLD_NS = ABANDONED_NS + 100 * NS_PER_MS
PROBE_FLOW_MBPS = 1  # what the probes of a quality test reserve: the least that Setup can state


class LimitError(Exception):
    """A request is refused with this code, or, without one, in silence."""

    def __init__(self, code: SetupCode | None, cause: str, detail: str) -> None:
        self.code = code
        self.cause = cause
        self.detail = detail


@dataclass(eq=False)
class Test:
    """The connections that one client opened together."""

    identity: tuple[object, ...]
    address: IPv4Address | IPv6Address
    source: bytes
    indexes: set[int] = field(default_factory=set)
    open_connections: int = 0


@dataclass(eq=False)
class Ticket:
    """One admitted connection."""

    request: Setup
    channel: Channel
    key: Key | None
    settings: Settings
    may_fix_rate: bool
    test: Test
    direction: Direction | None  # of its bandwidth; None until known, and so reserved both ways
    over_at_ns: int  # from then on it has ended or been abandoned, unless its client is heard
    pending: bool = True

    def is_probe_flow(self, key: Key) -> bool:
        is_small = self.request.max_bandwidth_mbps == PROBE_FLOW_MBPS and self.request.upstream
        return is_small and self.key is not None and self.key.id == key.id

    def acceptance(self, test_port: int) -> Setup:
        return replace(self.request, is_response=True, code=SetupCode.ACCEPTED, test_port=test_port)


class Admission:
    def __init__(self, policy: Policy) -> None:
        self._policy = policy
        self._tickets: set[Ticket] = set()
        self._joinable: dict[tuple[object, ...], Test] = {}
        self._tests: Counter[bytes] = Counter()
        self._pending: Counter[bytes] = Counter()

    @property
    def test_count(self) -> int:
        return self._tests.total()

    def reserved_mbps(self, direction: Direction | None, key: Key | None = None) -> int:
        """The bandwidth reserved by one key or by all. Without a direction, the larger sum."""
        if direction is None:
            return max(self.reserved_mbps("down", key), self.reserved_mbps("up", key))
        return sum(
            ticket.settings.max_bandwidth_mbps or 0
            for ticket in self._tickets
            if ticket.direction in (None, direction)
            and (key is None or (ticket.key is not None and ticket.key.id == key.id))
        )

    def admit(
        self,
        request: Setup,
        channel: Channel,
        key: Key | None,
        address: IPv4Address | IPv6Address,
        now_ns: int,
    ) -> Ticket:
        policy = self._policy
        if not request.connection_index < request.connection_count <= policy.max_connections:
            count = request.connection_count
            detail = f"it asked for {count}; the limit is {policy.max_connections}"
            raise LimitError(SetupCode.BAD_CONNECTIONS, "max_connections", detail)
        source = address.packed[:8]  # one IPv6 subscriber has a whole /64
        if self._pending[source] >= policy.max_pending_per_source:
            # A flood gets no answer (§6.2.1). A real client succeeds on a later attempt.
            raise LimitError(None, "max_pending_per_source", "")
        identity = (address, key and key.id, request.test_id, request.connection_count)
        test = self._joinable.get(identity)
        if test is None or request.connection_index in test.indexes:
            self._check_room(source)
            test = Test(identity, address, source)
        direction: Direction | None = None
        if request.max_bandwidth_mbps:
            direction = "up" if request.upstream else "down"
        bandwidth_mbps = self._bandwidth_mbps(request, direction, key)
        settings = policy.settings(request, channel, key.id if key else None, bandwidth_mbps)
        by_key = key.allow_fixed_rate if key else None
        may_fix_rate = policy.allow_fixed_rate if by_key is None else by_key
        over_at_ns = now_ns + ABANDONED_NS
        ticket = Ticket(request, channel, key, settings, may_fix_rate, test, direction, over_at_ns)
        if not test.open_connections:
            self._tests[source] += 1
            self._joinable[identity] = test
        test.indexes.add(request.connection_index)
        test.open_connections += 1
        self._pending[source] += 1
        self._tickets.add(ticket)
        return ticket

    def earlier(
        self, request: Setup, key: Key | None, address: IPv4Address | IPv6Address
    ) -> list[Ticket]:
        """Connections of other tests of the same host and key: likely this client's own."""
        return [
            ticket
            for ticket in self._tickets
            if ticket.test.identity[:2] == (address, key and key.id)
            and ticket.request.test_id != request.test_id
        ]

    def activate(self, ticket: Ticket, direction: Direction | None) -> None:
        if ticket.pending:
            ticket.pending, ticket.direction = False, direction
            _count_down(self._pending, ticket.test.source)

    def release(self, ticket: Ticket) -> None:
        if ticket not in self._tickets:
            return
        self.activate(ticket, None)
        self._tickets.remove(ticket)
        test = ticket.test
        test.open_connections -= 1
        if not test.open_connections:
            _count_down(self._tests, test.source)
            if self._joinable.get(test.identity) is test:
                del self._joinable[test.identity]

    def _check_room(self, source: bytes) -> None:
        for cause, running, most in (
            ("max_tests", self.test_count, self._policy.max_tests),
            ("max_tests_per_source", self._tests[source], self._policy.max_tests_per_source),
        ):
            if running >= most:
                raise LimitError(SetupCode.NO_CONNECTION, cause, f"the limit of {most} is reached")

    def _bandwidth_mbps(
        self, request: Setup, direction: Direction | None, key: Key | None
    ) -> int | None:
        asked_mbps, total_mbps = request.max_bandwidth_mbps, self._policy.max_bandwidth_mbps
        if total_mbps and not asked_mbps:
            detail = "it did not state its bandwidth"
            raise LimitError(SetupCode.BANDWIDTH_REQUIRED, "bandwidth_required", detail)
        if key and key.max_bandwidth_mbps:
            # The probes of a quality test must not lock its load out of the rest.
            has_probes = any(each.is_probe_flow(key) for each in self._tickets)
            most_for_key = key.max_bandwidth_mbps - (PROBE_FLOW_MBPS if has_probes else 0)
            asked_mbps = asked_mbps or max(1, most_for_key // request.connection_count)
        for cause, most_mbps, holder in (
            ("max_bandwidth", total_mbps, None),
            ("key_bandwidth", key.max_bandwidth_mbps if key else None, key),
        ):
            free = most_mbps - self.reserved_mbps(direction, holder) if most_mbps else asked_mbps
            if asked_mbps > free:
                detail = f"it needs {asked_mbps} Mbit/s, and {free} of {most_mbps} are free"
                raise LimitError(SetupCode.BANDWIDTH_EXCEEDED, cause, detail)
        return asked_mbps or None


def _count_down(counter: Counter[bytes], source: bytes) -> None:
    counter[source] -= 1
    if not counter[source]:
        del counter[source]
