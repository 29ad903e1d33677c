"""When probes are due, in nanoseconds from T0. No schedule drifts: each time is absolute."""

from collections.abc import Iterator
from itertools import count
from math import log
from random import Random

from pathgauge.registry.entries import Probes
from pathgauge.units import to_ns


def start_delay_ns(probes: Probes, chance: Random) -> int:
    """RFC 3432 §3: a periodic stream starts at a random moment of its window."""
    return to_ns(chance.random() * (probes.start_window_s or 0))


def offsets_ns(probes: Probes, chance: Random) -> Iterator[int]:
    if probes.schedule != "poisson":
        yield from count(0, to_ns(probes.interval_s))
        return
    offset_ns = 0
    while True:  # RFC 2330 §11.1.3, method 3. A long gap is clipped, not drawn again.
        gap_s = -probes.interval_s * log(1 - chance.random())
        offset_ns += to_ns(min(gap_s, probes.gap_limit_s or gap_s))
        yield offset_ns
