"""Arithmetic over many RTP packets at once. c/columns.c has the same functions, and is faster.

Rows are those of RTP_ROW. A column that is returned is the bytes of an array: of "q" for indexes
and sequence numbers, and of "d" for steps and transits.
"""

from array import array
from itertools import accumulate, pairwise
from math import inf
from typing import TYPE_CHECKING

from pathgauge.captures.reader.rows import RTP_ROW, Rows, serial_step

if TYPE_CHECKING:
    Values = array[float]


def estimate_jitter(
    rows: Rows, tick_ns: float, jitter_ns: float, limit_ns: float, /
) -> tuple[int, float, float, float]:
    """RFC 3550 §6.4.1 from the second row on: the estimates' count, sum, last and greatest."""
    count, total_ns, most_ns = 0, 0.0, 0.0
    for before, row in pairwise(RTP_ROW.iter_unpack(rows)):
        difference_ns = abs(row[0] - before[0] - serial_step(row[1], before[1]) * tick_ns)
        if difference_ns <= limit_ns:
            jitter_ns += (difference_ns - jitter_ns) / 16
            count, total_ns, most_ns = count + 1, total_ns + jitter_ns, max(most_ns, jitter_ns)
    return count, total_ns, jitter_ns, most_ns


def find_breaks(rows: Rows, most_step: int, clock_step_ns: int, /) -> bytes:
    """The first row, and each that does not simply follow the one before in number and in time."""
    breaks = (
        at
        for at, (before, row) in enumerate(pairwise(RTP_ROW.iter_unpack(rows)), 1)
        if not 0 < row[2] - before[2] <= most_step or before[0] - row[0] > clock_step_ns
    )
    return array("q", [0, *breaks] if rows else []).tobytes()


def extend_sequences(rows: Rows, base: int, /) -> bytes:
    return array("q", [base + row[2] for row in RTP_ROW.iter_unpack(rows)]).tobytes()


def timestamp_steps(rows: Rows, previous: int, /) -> bytes:
    stamps = [previous, *(row[1] for row in RTP_ROW.iter_unpack(rows))]
    return array(
        "d", [serial_step(later, earlier) for earlier, later in pairwise(stamps)]
    ).tobytes()


def transits(
    rows: Rows, steps: "Values", origin_ns: int, ticks: float, tick_ns: float, /
) -> tuple[bytes, float]:
    """Each arrival less its timestamp, and the last timestamp, which are counted on from `ticks`."""
    stamps = list(accumulate(steps, initial=ticks))
    pairs = zip(RTP_ROW.iter_unpack(rows), stamps[1:], strict=True)
    return array("d", [row[0] - origin_ns - e * tick_ns for row, e in pairs]).tobytes(), stamps[-1]


def find_changes(values: "Values", /) -> bytes:
    changes = (at for at, value in enumerate(values) if not at or value != values[at - 1])
    return array("q", changes).tobytes()


def find_outside(values: "Values", low: float, high: float, /) -> bytes:
    return array("q", [at for at, value in enumerate(values) if not low <= value <= high]).tobytes()


def extremes(values: "Values", /) -> tuple[float, float]:
    return min(values, default=inf), max(values, default=-inf)


def arrival_range(rows: Rows, /) -> tuple[int, int]:
    arrivals_ns = [row[0] for row in RTP_ROW.iter_unpack(rows)]
    return min(arrivals_ns), max(arrivals_ns)
