"""The line's least round trip, against which a queue shows."""

from math import inf

from pathgauge.metrics.monitor.actions import Way

_KEPT_HOURS = 24  # more than any evening's congestion, and yet a longer route is accepted in time


class Baseline:
    def __init__(self) -> None:
        self.least_ms = inf  # of the way that answered last
        self._hours: dict[Way, dict[int, float]] = {}
        self._latest: tuple[Way, int] | None = None

    def added_ms(self, way: Way, round_trip_ms: float, now_s: float) -> float:
        hour = int(now_s // 3600)
        if self._latest != (way, hour):
            self._latest = way, hour
            kept = {
                at: ms for at, ms in self._hours.get(way, {}).items() if hour - at <= _KEPT_HOURS
            }
            self._hours[way], self.least_ms = kept, min(kept.values(), default=inf)
        hours = self._hours[way]
        if round_trip_ms < hours.get(hour, inf):
            hours[hour], self.least_ms = round_trip_ms, min(self.least_ms, round_trip_ms)
        return round_trip_ms - self.least_ms
