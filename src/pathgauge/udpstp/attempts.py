"""When a client starts afresh. A control PDU is never sent twice (RFC 9946 §6.1)."""

from pathgauge.capacity.settings import Settings
from pathgauge.errors import Failure
from pathgauge.udpstp.failures import NO_TRACKING
from pathgauge.udpstp.messages import SetupCode
from pathgauge.units import to_ns

_SILENCES = ("no_answer", "data_port_blocked")
_DEAD_ENDS = ("port_closed", "unreachable")
_FIRST_SHARE = 3


class Route:
    """What we try next with one server: which of its addresses, and which Setup bits."""

    def __init__(self, address_count: int, settings: Settings) -> None:
        self.address_index = 0
        self.jumbo = settings.jumbo
        self.traditional_mtu = settings.traditional_mtu
        self.may_have_tracking = True
        self.failure: Failure | None = None
        self._address_count = address_count
        self._dead_ends: set[int] = set()
        self._flipped: set[int] = set()

    def learn(self, failure: Failure, refusal_code: int | None) -> bool:
        """Take in a failed attempt. Returns whether another could go better."""
        # A lost Setup must not hide that the data port was the trouble in earlier attempts.
        if not (failure.code == "no_answer" and self.failure and self.failure.code in _SILENCES):
            self.failure = failure
        if failure == NO_TRACKING:
            self.may_have_tracking = False
            return True
        if refusal_code in (SetupCode.BAD_JUMBO, SetupCode.BAD_TRADITIONAL_MTU):
            return self._flip(refusal_code)
        if failure.code in _DEAD_ENDS:
            self._dead_ends.add(self.address_index)
        elif failure.code not in _SILENCES:
            return False
        count = self._address_count
        turn = [(self.address_index + step) % count for step in range(1, count + 1)]
        alive = [index for index in turn if index not in self._dead_ends]
        if alive:
            self.address_index = alive[0]
        return bool(alive)

    def _flip(self, code: int) -> bool:
        """udpst refuses a client whose size bits differ from its own: try each the other way."""
        if code in self._flipped:
            return False
        self._flipped.add(code)
        self.jumbo ^= code == SetupCode.BAD_JUMBO
        self.traditional_mtu ^= code == SetupCode.BAD_TRADITIONAL_MTU
        return True


class Attempts:
    """The first attempt gets a third of the initiation timer. After silence the next gets the rest."""

    def __init__(self, settings: Settings, now_ns: int) -> None:
        self._step_ns = to_ns(settings.setup_timeout_s) // _FIRST_SHARE
        self._until_ns = now_ns + to_ns(settings.setup_timeout_s)

    def patience_ns(self, now_ns: int) -> int | None:
        """How long the next attempt waits at each step, or None if too little time is left."""
        left_ns = self._until_ns - now_ns
        if left_ns > 2 * self._step_ns:
            return self._step_ns
        return left_ns if left_ns > self._step_ns // 4 else None
