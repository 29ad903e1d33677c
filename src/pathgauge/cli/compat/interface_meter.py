"""-E: an interface's own rates, from the kernel's byte counters."""

import time
from pathlib import Path

from pathgauge.base.errors import PathgaugeError
from pathgauge.base.units import NS_PER_MS, to_mbps
from pathgauge.metrics.capacity.settings import Direction

_COUNTERS = Path("/sys/class/net")


class InterfaceMeter:
    def __init__(self, name: str, direction: Direction, sub_interval_ms: int) -> None:
        ways = ("tx", "rx") if direction == "up" else ("rx", "tx")
        self._name = name
        self._paths = [_COUNTERS / name / "statistics" / f"{way}_bytes" for way in ways]
        self._least_window_ns = sub_interval_ms * NS_PER_MS // 2
        self.mbps = self.reverse_mbps = 0.0
        self.start()

    def _read(self) -> tuple[int, list[int]]:
        try:
            return time.monotonic_ns(), [int(path.read_text()) for path in self._paths]
        except (OSError, ValueError):
            message = f"Cannot read the byte counters of interface {self._name!r}."
            hint = f"-E needs Linux, and a name from {_COUNTERS}."
            raise PathgaugeError("bad_interface", message, hint) from None

    def start(self) -> None:
        self._since_ns, self._counts = self._read()

    def sample_mbps(self) -> float:
        """Since the last sample. Sub-intervals that are reported together share one window."""
        now_ns, counts = self._read()
        if now_ns - self._since_ns >= self._least_window_ns:
            # Some drivers' counters have only 32 bits.
            self.mbps, self.reverse_mbps = (
                to_mbps(count - before + (2**32 if count < before else 0), now_ns - self._since_ns)
                for count, before in zip(counts, self._counts, strict=True)
            )
            self._since_ns, self._counts = now_ns, counts
        return self.mbps
