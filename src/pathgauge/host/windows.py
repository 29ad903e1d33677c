"""What Windows gives only on request: fine clocks and timers, and a console that obeys escapes."""

import ctypes
import msvcrt
import sys
from collections.abc import Iterator
from contextlib import contextmanager

assert sys.platform == "win32"

_UNIX_EPOCH_TICKS = 116_444_736_000_000_000  # a FILETIME counts 100 ns ticks from 1601
_NS_PER_TICK = 100
_TIMER_PERIOD_MS = 1  # in place of 15.6
_VIRTUAL_TERMINAL_PROCESSING = 4


def wall_ns() -> int:
    """Python's own `time.time_ns` is this precise only from 3.13 on."""
    ticks = ctypes.c_uint64()
    ctypes.windll.kernel32.GetSystemTimePreciseAsFileTime(ctypes.byref(ticks))
    return (ticks.value - _UNIX_EPOCH_TICKS) * _NS_PER_TICK


@contextmanager
def fine_timers() -> Iterator[None]:
    """Within the block, this process's waits end to the millisecond."""
    ctypes.windll.winmm.timeBeginPeriod(_TIMER_PERIOD_MS)
    try:
        yield
    finally:
        ctypes.windll.winmm.timeEndPeriod(_TIMER_PERIOD_MS)


def enable_escapes(descriptor: int) -> bool:
    kernel, mode = ctypes.windll.kernel32, ctypes.c_uint32()
    console = ctypes.c_void_p(msvcrt.get_osfhandle(descriptor))
    return bool(
        kernel.GetConsoleMode(console, ctypes.byref(mode))
        and kernel.SetConsoleMode(console, mode.value | _VIRTUAL_TERMINAL_PROCESSING)
    )
