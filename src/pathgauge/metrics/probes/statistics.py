"""Statistics as the registry defines them, on whole nanoseconds, rounded once at the end."""

from collections.abc import Iterable, Sequence
from fractions import Fraction
from math import sqrt

from pathgauge.base.statistics import percentile
from pathgauge.base.units import NS_PER_S
from pathgauge.metrics.probes.results import Calibration, Delays


def to_s(value_ns: float | Fraction) -> float:
    return round(value_ns) / NS_PER_S


def describe(samples_ns: Iterable[int | None]) -> Delays | None:
    values = sorted(sample for sample in samples_ns if sample is not None)
    if not values:
        return None
    count, total = len(values), sum(values)
    # The population form (RFC 8912 §7.4.2.5). In integers, so that a clock offset costs no digits.
    variance = Fraction(count * sum(value * value for value in values) - total * total, count**2)
    return Delays(
        samples=count,
        min_s=to_s(values[0]),
        median_s=to_s(Fraction(values[count // 2] + values[(count - 1) // 2], 2)),
        mean_s=to_s(Fraction(total, count)),
        p95_s=to_s(percentile(values, 95)),
        max_s=to_s(values[-1]),
        deviation_s=to_s(sqrt(variance)),
        percentiles_s=[to_s(percentile(values, share)) for share in range(0, 101, 5)],
    )


def percent(part: int | None, whole: int) -> float | None:
    return float(round(Fraction(100 * part, whole), 9)) if whole and part is not None else None


def calibrate(round_trips_ns: Sequence[int | None]) -> Calibration | None:
    values = sorted(sample for sample in round_trips_ns if sample is not None)
    if not values:
        return None
    median_ns = percentile(values, 50)
    return Calibration(
        systematic_s=to_s(median_ns),
        random_low_s=to_s(percentile(values, 2.5) - median_ns),
        random_high_s=to_s(percentile(values, 97.5) - median_ns),
        discards=len(round_trips_ns) - len(values),
    )
