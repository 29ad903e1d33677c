"""What a monitor has spent in each month. It pays ahead, so that a kill cannot hide a cost."""

from math import inf

from pathgauge.metrics.evidence import budget
from pathgauge.metrics.monitor.actions import Action, AskAddress, Save, SendHop, SendProbe
from pathgauge.metrics.monitor.setup import Setup

_LEAST_PREPAID_BYTES = 30_000  # more than all the probes of a second
_PAYMENT_BYTES = 100_000  # about two minutes of probes, which a restart wastes at most
_TURN_S = 3600.0  # the month is looked up again this often, in case the clock was set


def probe_bytes(action: Action, is_keyed: bool) -> int:
    """With its answer, and over IPv6."""
    match action:
        case SendProbe():
            return 320 if is_keyed and action.way.protocol == "reflector" else 184
        case AskAddress():
            return 416
        case SendHop():
            return 200
    return 0


class Purse:
    def __init__(self, setup: Setup, spending: dict[str, int], wall_s: float) -> None:
        self._setup, self._spent_bytes = setup, dict(spending)
        self._own_bytes: dict[str, int] = {}  # of this run
        self._prepaid_bytes = 0.0
        self.turn_to(wall_s)

    def turn_to(self, wall_s: float) -> None:
        self.month, left_s = budget.month_of(wall_s, self._setup.zone)
        self._end_s, self._turn_s = wall_s + left_s, wall_s + min(left_s, _TURN_S)

    @property
    def left_bytes(self) -> float:
        return (self._setup.budget_bytes or inf) - self._spent_bytes.get(self.month, 0)

    @property
    def may_probe(self) -> bool:
        return self._prepaid_bytes >= _LEAST_PREPAID_BYTES

    def left_s(self, wall_s: float) -> float:
        return self._end_s - wall_s

    def for_tests_bytes(self, wall_s: float) -> float:
        return budget.for_tests_bytes(int(self.left_bytes), self.left_s(wall_s))

    def spend(self, cost_bytes: int) -> Save:
        for months in (self._spent_bytes, self._own_bytes):
            months[self.month] = months.get(self.month, 0) + cost_bytes
        return Save([], self.month, cost_bytes)

    def pay_probes(self, used_bytes: float, wall_s: float) -> Save | None:
        if wall_s >= self._turn_s:
            self.turn_to(wall_s)
        self._prepaid_bytes -= used_bytes
        if self.may_probe:
            return None
        payment_bytes = round(max(0, -self._prepaid_bytes)) + _PAYMENT_BYTES
        if payment_bytes > self.left_bytes:
            self._prepaid_bytes = max(0, self._prepaid_bytes)
            return None
        self._prepaid_bytes += payment_bytes
        return self.spend(payment_bytes)

    def retime(self, wall_s: float) -> None:
        """This run's bytes move to the true month."""
        moved_bytes = self._own_bytes.get(self.month, 0)
        self.spend(-moved_bytes)
        self.turn_to(wall_s)
        self.spend(moved_bytes)
