"""The load rate search: algorithm B (RFC 9097 §8.1, Appendix A) and algorithm C (BBF TR-471)."""

from enum import Enum, auto

from msgspec import Struct

from pathgauge.metrics.capacity.rates import GIGABIT_ROW, LAST_ROW, row_at_most
from pathgauge.metrics.capacity.settings import Parameters

_FIRST_DROP_STEPS = 3  # RFC 9097 Table 1: the fast decrease is three fast increases
_RETRY_REPORTS = 5  # slow steps before algorithm C tries to double again; the wait then grows


class Feedback(Struct, frozen=True):
    """What one feedback interval says about the path."""

    lost: int
    disordered: int  # reordered or duplicated
    one_way_variation_ms: float | None
    round_trip_variation_ms: float | None
    datagrams: int = 0
    ce_marks: int = 0
    # Only the tracking search reads the rest.
    ip_bytes: int = 0
    duration_ns: int = 0
    least_one_way_variation_ms: int = 0
    most_one_way_variation_ms: int = 0
    least_round_trip_ms: int | None = None


class Signal(Enum):
    CLEAN = auto()
    HOLD = auto()
    CONGESTED = auto()


def sequence_errors(feedback: Feedback, parameters: Parameters) -> int:
    return feedback.lost + (feedback.disordered if parameters.count_reordering else 0)


def is_marked(feedback: Feedback, parameters: Parameters) -> bool:
    """udpst's extension: more CE marks than the threshold allows."""
    if not parameters.ce_threshold:
        return False
    return feedback.ce_marks > round((parameters.ce_threshold - 1) * feedback.datagrams / 255)


def judge(feedback: Feedback, parameters: Parameters, tolerated_errors: float = 0) -> Signal:
    """RFC 9946 §5.1, item 6. `tolerated_errors` can raise the error threshold."""
    if sequence_errors(feedback, parameters) > max(parameters.sequence_errors, tolerated_errors):
        return Signal.CONGESTED
    if is_marked(feedback, parameters):
        return Signal.CONGESTED
    one_way = parameters.one_way_delay
    delay_ms = feedback.one_way_variation_ms if one_way else feedback.round_trip_variation_ms
    if delay_ms is None:
        return Signal.HOLD
    if delay_ms < parameters.low_delay_ms:
        return Signal.CLEAN
    return Signal.CONGESTED if delay_ms > parameters.upper_delay_ms else Signal.HOLD


class Search:
    """Holds one row of the rate table: a fixed-rate test. Subclasses move it."""

    def __init__(self, parameters: Parameters, last_row: int) -> None:
        self._parameters = parameters
        self._last_row = last_row
        self.has_met_congestion = False
        first_mbps = parameters.rate_mbps or parameters.start_rate_mbps or 0
        self.row = min(row_at_most(first_mbps), last_row)

    def step(self, signal: Signal) -> None:
        self.has_met_congestion |= signal is Signal.CONGESTED
        if signal is not Signal.HOLD:
            row = self._raised() if signal is Signal.CLEAN else self._lowered()
            self.row = max(0, min(row, self._last_row))

    def _raised(self) -> int:
        return self.row

    def _lowered(self) -> int:
        return self.row


class AlgorithmB(Search):
    _bad_reports = 0

    def _is_fast(self) -> bool:
        return self.row < GIGABIT_ROW and self._bad_reports < self._parameters.bad_reports

    def _raised(self) -> int:
        if not self._is_fast():
            return self._slow_step(+1)
        self._bad_reports = 0
        return self._fast_step()

    def _lowered(self) -> int:
        self._bad_reports += 1
        if self.row < GIGABIT_ROW and self._bad_reports == self._parameters.bad_reports:
            return self.row - _FIRST_DROP_STEPS * self._parameters.fast_step_rows
        return self._slow_step(-1)

    def _fast_step(self) -> int:
        return self.row + self._parameters.fast_step_rows

    def _slow_step(self, rows: int) -> int:
        return self.row + rows


class AlgorithmC(AlgorithmB):
    """Doubles on every second clean report, and tries that again ever more rarely."""

    _doubles_next = False
    _slow_steps = 0
    _retry_after = _RETRY_REPORTS

    def _fast_step(self) -> int:
        row = max(self.row, 1)
        if 2 * row > GIGABIT_ROW:
            return GIGABIT_ROW
        doubles, self._doubles_next = self._doubles_next, not self._doubles_next
        return 2 * row if doubles else row

    def _slow_step(self, rows: int) -> int:
        self._slow_steps += 1
        if self._slow_steps >= self._retry_after:
            self._slow_steps = self._bad_reports = 0
            if rows > 0:
                self._retry_after += _RETRY_REPORTS
        return self.row + rows


def new_search(parameters: Parameters, cap_mbps: float | None = None) -> Search:
    last_row = LAST_ROW if cap_mbps is None else min(row_at_most(cap_mbps), LAST_ROW)
    if parameters.rate_mbps is not None:
        return Search(parameters, last_row)
    return (AlgorithmC if parameters.algorithm == "c" else AlgorithmB)(parameters, last_row)
