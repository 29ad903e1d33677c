"""A token bucket."""

from pathgauge.base.units import NS_PER_S


class Throttle:
    def __init__(self, per_s: float, burst: float) -> None:
        self._per_s = per_s
        self._burst = self._tokens = burst
        self._filled_ns = 0

    def allows(self, now_ns: int) -> bool:
        earned = max(0, now_ns - self._filled_ns) * self._per_s / NS_PER_S
        self._tokens, self._filled_ns = min(self._tokens + earned, self._burst), now_ns
        if self._tokens < 1:
            return False
        self._tokens -= 1
        return True
