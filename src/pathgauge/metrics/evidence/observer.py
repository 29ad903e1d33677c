"""From the replies to a monitor's probes to its minutes and outages. Times are Unix seconds."""

from datetime import UTC, datetime
from math import inf
from statistics import median
from typing import Literal

from pathgauge.metrics.evidence.records import SLOW_MS, Minute, Outage, Record

PROBE_INTERVAL_S = 1 / 3  # an outage's length is then right to a third of a second
LEAST_OUTAGE_S = 2.0  # six probes in a row, which random loss seldom takes
# After a start, a suspend or a new link, the host's own network may need this long to work again.
SETTLING_S = 30.0
_UPDATE_S = 5.0  # an outage under way is saved this often, which a flash card can bear


def _moment(unix_s: float) -> datetime:
    return datetime.fromtimestamp(round(unix_s, 3), UTC)


class _Silence:
    """The time since the last sign of life of the line, or of the server."""

    def __init__(self, cause: Literal["line", "server"], now_s: float) -> None:
        self._cause = cause
        self.heard_s = now_s
        self.saved_s: float | None = None  # while an outage is under way

    def is_outage(self, now_s: float) -> bool:
        return now_s - self.heard_s >= LEAST_OUTAGE_S + PROBE_INTERVAL_S

    def outage(self, now_s: float, confirmed: bool, ended: bool) -> Outage:
        # It began, and ended, somewhere between two probes.
        return Outage(
            started_at=_moment(self.heard_s + PROBE_INTERVAL_S / 2),
            duration_s=round(now_s - self.heard_s - PROBE_INTERVAL_S, 2),
            cause=self._cause,
            confirmed=confirmed,
            ended=ended,
        )

    def end(self, now_s: float, confirmed: bool, ended: bool) -> list[Record]:
        was_outage = self.saved_s is not None
        records: list[Record] = [self.outage(now_s, confirmed, ended)] if was_outage else []
        self.heard_s, self.saved_s = now_s, None
        return records

    def update(self, now_s: float, confirmed: bool) -> list[Record]:
        if not self.is_outage(now_s) or now_s - (self.saved_s or -inf) < _UPDATE_S:
            return []
        self.saved_s = now_s
        return [self.outage(now_s, confirmed, ended=False)]


class Observer:
    """Each call returns the records to save. A record replaces any earlier one with its start."""

    def __init__(self, now_s: float, has_answered_before: bool) -> None:
        """Silence proves nothing if the targets have never answered: they may ignore probes."""
        self.has_second_target = False  # one that has answered
        self._line, self._server = _Silence("line", now_s), _Silence("server", now_s)
        self._server_has_answered = False
        self._unobserved_until_s = now_s + SETTLING_S if has_answered_before else inf
        self._begin_minute(now_s)

    @property
    def in_outage(self) -> bool:
        return self._line.saved_s is not None

    def counts_loss(self, now_s: float) -> bool:
        return now_s >= self._unobserved_until_s and self._server.saved_s is None

    def silent_s(self, now_s: float) -> float:
        return now_s - self._line.heard_s

    def _begin_minute(self, now_s: float) -> None:
        self._minute_s = self._counted_s = now_s
        self._observed_s, self._lost, self.is_busy = 0.0, 0, False
        self._round_trips_ms: list[float] = []

    def minute(self, now_s: float) -> Minute:
        delays_ms = self._round_trips_ms
        return Minute(
            started_at=_moment(self._minute_s),
            duration_s=round(max(0, now_s - self._minute_s), 2),
            observed_s=round(self._observed_s, 2),
            sent=len(delays_ms) + self._lost,
            lost=self._lost,
            slow=sum(each > SLOW_MS for each in delays_ms),
            median_ms=round(median(delays_ms), 2) if delays_ms else None,
            max_ms=round(max(delays_ms), 2) if delays_ms else None,
            busy=self.is_busy,
        )

    def _count_until(self, now_s: float) -> None:
        if self._counted_s >= self._unobserved_until_s:
            self._observed_s += max(0, now_s - self._counted_s)
        self._counted_s = now_s

    def _with_minute(self, records: list[Record], now_s: float) -> list[Record]:
        """An outage is saved with the observed time around it, or a kill would skew the share."""
        return [*records, self.minute(now_s)] if records else []

    def on_probe(self, round_trip_ms: float | None) -> None:
        if round_trip_ms is None:
            self._lost += 1
        else:
            self._round_trips_ms.append(round_trip_ms)

    def on_sign_of_life(self, now_s: float, is_from_server: bool) -> list[Record]:
        """Any reply shows that the line works, even an error or another target's."""
        self._count_until(now_s)
        self._unobserved_until_s = -inf
        was_down = self.in_outage
        records = self._line.end(now_s, self.has_second_target, ended=True)
        self._server_has_answered |= is_from_server
        if is_from_server or was_down or not self._server_has_answered:
            records += self._server.end(now_s, False, ended=is_from_server)
        else:
            records += self._server.update(now_s, False)
        return self._with_minute(records, now_s)

    def on_tick(self, now_s: float) -> list[Record]:
        records: list[Record] = []
        if now_s < self._unobserved_until_s:
            self._line.heard_s = self._server.heard_s = self._counted_s = now_s
        elif self._line.is_outage(now_s):
            self._count_until(now_s)
            records += self._server.end(self._line.heard_s, False, ended=False)
            records += self._line.update(now_s, self.has_second_target)
        if now_s // 60 == self._minute_s // 60:
            return self._with_minute(records, now_s)
        # Time since the last reply is counted once it is known whether the line was observed.
        end_s = self._counted_s if self._counted_s > self._minute_s else now_s
        if end_s // 60 == self._minute_s // 60:
            return self._with_minute(records, now_s)
        records.append(self.minute(end_s))
        self._begin_minute(end_s)
        return records

    def look_away(self, now_s: float, settling_s: float = SETTLING_S) -> list[Record]:
        """From the last reply until the next, or for `settling_s` more, nothing can be known."""
        end_s = self._counted_s
        records = self._line.end(end_s, self.has_second_target, ended=False)
        records += self._server.end(end_s, False, ended=False)
        self._unobserved_until_s = max(self._unobserved_until_s, now_s + settling_s)
        self._line.heard_s = self._server.heard_s = self._counted_s = now_s
        return self._with_minute(records, end_s)

    def on_break(self, before_s: float, now_s: float) -> list[Record]:
        """The host slept, the process was stopped, or the clock was set."""
        records = [*self.look_away(before_s), self.minute(before_s)]
        if self._unobserved_until_s != inf:
            self._unobserved_until_s = now_s + SETTLING_S
        self._line.heard_s = self._server.heard_s = now_s
        self._begin_minute(now_s)
        return records
