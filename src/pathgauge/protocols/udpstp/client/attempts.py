"""When a client starts afresh, and what it learns from an attempt that failed.

A control PDU is never sent twice (RFC 9946 §6.1). Each attempt is a new test with a new id.
"""

from collections import defaultdict
from collections.abc import Sequence

from msgspec.structs import replace

from pathgauge.base.errors import Failure
from pathgauge.base.fallback import DEAD_ENDS, HEAD_START_S, STAGGER_S, Fallback
from pathgauge.base.units import NS_PER_MS, NS_PER_S, to_ns
from pathgauge.metrics.capacity.load import JUMBO_PACKET_BYTES, TRADITIONAL_PACKET_BYTES
from pathgauge.metrics.capacity.rates import GIGABIT_ROW, MAX_MBPS, row_mbps
from pathgauge.metrics.capacity.settings import Direction, Settings
from pathgauge.protocols.udpstp.client import failures
from pathgauge.protocols.udpstp.client.connection import ClientConnection
from pathgauge.protocols.udpstp.client.failures import Answers
from pathgauge.protocols.udpstp.messages import SetupCode
from pathgauge.protocols.udpstp.server.admission import MAX_HOLD_NS

_SILENCES = ("no_answer", "data_port_blocked")
_NO_ROOM = ("server_full", "bandwidth_exceeded")
_SLACK_NS = 40 * NS_PER_MS  # for jitter and a busy server, on top of 1.5 round trips
_EXTRA_ROUND_TRIPS = 12  # added to the timer, so that a long path gets several attempts too


class Route:
    """What we try next with one server: which of its addresses, and which Setup bits."""

    def __init__(self, address_count: int) -> None:
        self.may_have_tracking = True
        self.round_trip_ns: int | None = None  # the least, once the server has answered
        self.fallback = Fallback(address_count)
        self._answers: defaultdict[int, Answers] = defaultdict(Answers)  # by address
        self._required_bits: dict[str, bool] = {}  # by the server, under their names in Settings
        self._phases = self._refusals = 0  # the latter for lack of room, in this phase
        self._may_hold_reservation = False  # the server may, for our earlier attempt or phase

    def with_size_bits(self, settings: Settings, direction: Direction) -> Settings:
        """The Setup bits are a client's only say in the size of a download's packets (§6.1)."""
        if direction == "down" and (most_bytes := settings.packet_bytes):
            # Where no jumbo packet can come, the default bit saves a refusal by udpst.
            most_mbps = settings.rate_mbps or settings.max_bandwidth_mbps or MAX_MBPS
            may_be_jumbo = most_bytes >= JUMBO_PACKET_BYTES or most_mbps <= row_mbps(GIGABIT_ROW)
            settings = replace(
                settings,
                jumbo=settings.jumbo and may_be_jumbo,
                traditional_mtu=settings.traditional_mtu and most_bytes >= TRADITIONAL_PACKET_BYTES,
            )
        return replace(settings, **self._required_bits)

    def begin_phase(self) -> None:
        self.fallback.failures.clear()
        self._answers.clear()
        self._phases, self._refusals = self._phases + 1, 0

    def note_sent(self, address_index: int) -> None:
        self._answers[address_index].setups += 1

    def note_silence(self) -> None:
        """The server may have accepted a Setup whose response was lost."""
        self._may_hold_reservation = True

    def note_round_trip(self, round_trip_ns: int) -> None:
        self.round_trip_ns = min(self.round_trip_ns or NS_PER_S, max(round_trip_ns, 1))
        self._may_hold_reservation = True

    def learn(
        self, address_index: int, machines: Sequence[ClientConnection], may_flip: bool
    ) -> bool:
        """Records how an attempt failed. Returns whether another attempt could succeed."""
        answers = self._answers[address_index]
        answers.setups_answered += sum(bool(e.test_port or e.refusal_code) for e in machines)
        answers.activations += sum(each.has_asked_to_start for each in machines)
        answers.activations_answered += sum(each.role is not None for each in machines)
        failed = [(each, each.failure) for each in machines if each.failure]
        if not failed:
            return True
        machine, failure = min(failed, key=lambda each: each[1].code in _SILENCES)
        if failure.code in _SILENCES:
            self.fallback.failures[address_index] = self._explain(address_index, machine, failure)
            return True
        if failure.code in _NO_ROOM:
            earlier = self.fallback.failures.get(address_index)
            if not earlier or earlier.code != "data_port_blocked":
                self.fallback.failures[address_index] = failure
            return self._leave_full_server()
        self.fallback.failures[address_index] = failure
        if failure == failures.NO_TRACKING:
            self.may_have_tracking = False
            return True
        if may_flip and machine.wants_other_bits:
            return self._flip(machine)
        return failure.code in DEAD_ENDS and self.fallback.advance()

    def _leave_full_server(self) -> bool:
        """Another address may be another server of a pool. Returns whether to try again.

        After a phase has run, the first refusal is more likely for that phase's own reservation.
        """
        self._refusals += 1
        if self._phases > 1 and self._refusals == 1:
            return True
        if self.fallback.advance_to_untried():
            return True
        return self._may_hold_reservation and self.fallback.advance()

    def _explain(self, address_index: int, machine: ClientConnection, silence: Failure) -> Failure:
        """Silence at one step means something else once the server has answered at all."""
        answers, server = self._answers[address_index], machine.record.server
        earlier = self.fallback.failures.get(address_index)
        if not answers.setups_answered:
            return silence if self.round_trip_ns is None else failures.fell_silent(server)
        if not answers.show_blocked_port:
            is_refused = earlier and earlier.code in _NO_ROOM and not answers.activations
            return earlier if earlier and is_refused else failures.packet_loss(server, answers)
        return earlier if earlier and earlier.code == "data_port_blocked" else silence

    def _flip(self, refused: ClientConnection) -> bool:
        """udpst refuses a client whose size bits differ from its own: try each the other way."""
        name = "jumbo" if refused.refusal_code == SetupCode.BAD_JUMBO else "traditional_mtu"
        if name in self._required_bits:
            return False
        self._required_bits[name] = not getattr(refused.setup_request, name)
        return True


class Attempts:
    """How long each step waits. The first attempt waits long, and later ones wait less.

    A wait doubles each time that its step fails outright, so that a blocked port or a dead server
    costs few attempts, while random loss gets many.
    """

    def __init__(self, settings: Settings, routes: Sequence[Route], now_ns: int) -> None:
        self._routes = routes
        self._first_wait_ns = to_ns(HEAD_START_S * settings.setup_timeout_s / 3)
        self._until_ns = now_ns + to_ns(settings.setup_timeout_s)
        self._is_first = True
        self._has_missed_setup = False  # until then, a late answer is likelier than a lost one
        self._setup_misses = self._activation_misses = 0

    @property
    def until_ns(self) -> int:
        return self._until_ns + _EXTRA_ROUND_TRIPS * self._round_trip_ns

    @property
    def setup_wait_ns(self) -> int:
        """The time until the next attempt starts. An unanswered attempt stays open."""
        most_ns = to_ns(STAGGER_S) + self._round_trip_ns * 3 // 2
        if any(route.round_trip_ns is None for route in self._routes):
            return self._first_wait_ns if self._is_first else min(most_ns, self._first_wait_ns)
        if not self._is_first and not self._has_missed_setup:
            return min(most_ns + MAX_HOLD_NS, self._first_wait_ns)
        return self._wait_ns(self._setup_misses, most_ns)

    @property
    def activation_wait_ns(self) -> int:
        """The time to wait for an Activation Response, in addition to the Setup's RTT."""
        return self._wait_ns(self._activation_misses, self._first_wait_ns)

    def note_failed_setup(self, was_partly_accepted: bool) -> None:
        self._is_first, self._has_missed_setup, self._activation_misses = False, True, 0
        self._setup_misses = 0 if was_partly_accepted else self._setup_misses + 1

    def note_failed_activation(self, was_partly_answered: bool) -> None:
        self._is_first, self._setup_misses = False, 0
        self._activation_misses = 0 if was_partly_answered else self._activation_misses + 1

    @property
    def _round_trip_ns(self) -> int:
        return max(route.round_trip_ns or 0 for route in self._routes)

    def _wait_ns(self, misses: int, most_ns: int) -> int:
        if self._is_first:
            return self._first_wait_ns
        return min((self._round_trip_ns * 3 // 2 + _SLACK_NS) << misses, most_ns)
