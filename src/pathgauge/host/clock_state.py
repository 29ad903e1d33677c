"""What the kernel knows of its wall clock's accuracy (adjtimex(2))."""

import ctypes

from pathgauge.base.units import NS_PER_S, NS_PER_US, ClockState
from pathgauge.host.system import LINUX

_UNKNOWN = ClockState(synchronised=False, error_ns=16 * NS_PER_S)  # NTP's greatest dispersion
_TIME_ERROR = 5
_STA_PLL, _STA_NANO = 0x0001, 0x2000


class _Timex(ctypes.Structure):
    _fields_ = (
        ("modes", ctypes.c_uint),  # 0 only reads
        ("offset", ctypes.c_long),
        ("freq", ctypes.c_long),
        ("maxerror", ctypes.c_long),
        ("esterror", ctypes.c_long),
        ("status", ctypes.c_int),
        ("rest", ctypes.c_char * 256),
    )


def read_clock_state() -> ClockState:
    """It claims synchronisation only where a time daemon has told the kernel so."""
    timex = _Timex()
    state = ctypes.CDLL(None).adjtimex(ctypes.byref(timex)) if LINUX else -1
    if state in (-1, _TIME_ERROR):
        return _UNKNOWN
    offset_ns = timex.offset * (1 if timex.status & _STA_NANO else NS_PER_US)
    # chrony steers by frequency, and leaves the offset field at a meaningless 0.
    return ClockState(
        True, timex.maxerror * NS_PER_US, offset_ns if timex.status & _STA_PLL else None
    )
