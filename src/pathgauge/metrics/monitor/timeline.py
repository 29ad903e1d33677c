"""From the clock that is never set to the wall clock."""

from datetime import UTC, datetime, timedelta

_EPOCH = datetime.fromtimestamp(0, UTC)


class Timeline:
    """The offset is in whole ms, so that a record's start is the same each time that it is saved."""

    def __init__(self, now_s: float, wall_s: float) -> None:
        self.offset_ms = round((wall_s - now_s) * 1000)

    def step_ms(self, now_s: float, wall_s: float) -> int:
        return round((wall_s - now_s) * 1000) - self.offset_ms

    def wall_s(self, now_s: float) -> float:
        return now_s + self.offset_ms / 1000

    def moment(self, now_s: float) -> datetime:
        return _EPOCH + timedelta(milliseconds=round(now_s * 1000) + self.offset_ms)
