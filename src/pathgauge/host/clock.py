"""Reads the clocks, and turns the kernel's wall-clock stamps into monotonic time."""

import sys
import time
from contextlib import nullcontext

from pathgauge.base.units import NS_PER_MS, NS_PER_S, NS_PER_US, Now

if sys.platform == "win32":
    from pathgauge.host.windows import fine_timers as fine_timers
    from pathgauge.host.windows import wall_ns as wall_ns

    monotonic_ns = time.perf_counter_ns  # before Python 3.13, `monotonic_ns` moves every 15.6 ms
else:
    fine_timers, wall_ns, monotonic_ns = nullcontext, time.time_ns, time.monotonic_ns

CLOCK_STEP_NS = (
    2 * NS_PER_MS
)  # a larger jump between the two clocks is a step, not slewing or jitter
# Reading both clocks takes far less than this, unless the thread was preempted in between.
_MAX_READ_NS = 20 * NS_PER_US
_READ_ATTEMPTS = 10  # bounded, since a slow host may never read them fast enough


_BOOT_CLOCK = getattr(time, "CLOCK_BOOTTIME", None)
COUNTS_SLEEP = _BOOT_CLOCK is not None


def elapsed_s() -> float:
    """A clock that is never set. Where the system has one, it also runs while the host sleeps."""
    return monotonic_ns() / NS_PER_S if _BOOT_CLOCK is None else time.clock_gettime(_BOOT_CLOCK)


def read_clocks() -> Now:
    for _ in range(_READ_ATTEMPTS):
        before_ns = monotonic_ns()
        now = Now(wall_ns=wall_ns(), monotonic_ns=monotonic_ns())
        if now.monotonic_ns - before_ns < _MAX_READ_NS:
            break
    return now


class ArrivalClock:
    """Converts kernel timestamps to monotonic time.

    A datagram that was queued before the wall clock stepped needs the offset from before the step.
    """

    def __init__(self, now: Now) -> None:
        self._offset_ns = self._offset_before_step_ns = now.wall_offset_ns
        self.steps = self._steps_when_empty = 0

    def arrival_ns(self, stamp_ns: int, now: Now) -> int:
        offset_ns = now.wall_offset_ns
        if abs(offset_ns - self._offset_ns) > CLOCK_STEP_NS:
            self._offset_before_step_ns = self._offset_ns
            self.steps += 1
        self._offset_ns = offset_ns
        by_new_ns, by_old_ns = stamp_ns - offset_ns, stamp_ns - self._offset_before_step_ns
        old_is_nearer = abs(now.monotonic_ns - by_old_ns) < abs(now.monotonic_ns - by_new_ns)
        return min(now.monotonic_ns, by_old_ns if old_is_nearer else by_new_ns)

    def forget_step(self) -> None:
        """Call when the socket is empty. A step seen only now may have come after that."""
        if self.steps == self._steps_when_empty:
            self._offset_before_step_ns = self._offset_ns
        self._steps_when_empty = self.steps
