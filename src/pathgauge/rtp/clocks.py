"""What a payload type's timestamps count."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from pathgauge.rtp.packets import timestamp_step
from pathgauge.rtp.results import ClockSource
from pathgauge.rtp.window import Held
from pathgauge.units import NS_PER_S

VIDEO_HZ = 90_000
_STATIC_HZ = {  # RFC 3551 §6
    **dict.fromkeys((0, 3, 4, 5, 7, 8, 9, 12, 13, 15, 18), 8000),
    **{6: 16_000, 10: 44_100, 11: 44_100, 16: 11_025, 17: 22_050},
    **dict.fromkeys((14, 25, 26, 28, 31, 32, 33, 34), VIDEO_HZ),
}
_USUAL_HZ = (8000, 11_025, 12_000, 16_000, 22_050, 24_000, 32_000, 44_100, 48_000, VIDEO_HZ, 96_000)
# With fewer packets or a shorter span, jitter hides the clock rate.
_LEAST_PACKETS = 20
_LEAST_SPAN_NS = 2 * NS_PER_S
_PARTS = 8
_TOLERANCE = 0.01  # the nearest usual rates are 6 % apart
_MAX_EVENT_BYTES = 32  # four, and room for SRTP's trailer


class Clock(NamedTuple):
    rate_hz: int | None
    source: ClockSource
    is_contradicted: bool = False


def _are_events(packets: Sequence[Held]) -> bool:
    """RFC 4733 §2.5.1: tiny packets that repeat the timestamp of the event's start."""
    if len(packets) < 3 and all(each.payload_bytes == 4 for each in packets):
        return True
    repeats = len({each.timestamp for each in packets}) < len(packets)
    return repeats and all(each.payload_bytes <= _MAX_EVENT_BYTES for each in packets)


def _fits(packets: Sequence[Held], rate_hz: int) -> bool:
    """At the true rate the least delay holds steady, whatever the jitter above it."""
    start = packets[0].timestamp
    delays_ns = [
        (each.arrival_ns - timestamp_step(each.timestamp, start) * NS_PER_S // rate_hz, at)
        for at, each in enumerate(packets)
    ]
    edges = [len(packets) * part // _PARTS for part in range(_PARTS + 1)]
    floors = [min(delays_ns[low:high]) for low, high in pairwise(edges)]
    steady = [
        abs(later_ns - earlier_ns) < _TOLERANCE * (packets[to].arrival_ns - packets[at].arrival_ns)
        for (earlier_ns, at), (later_ns, to) in zip(floors, floors[2:], strict=False)
    ]
    return 2 * sum(steady) > len(steady)  # one timestamp jump spoils only a minority


def _observed_hz(packets: Sequence[Held]) -> int | None:
    span_ns = packets[-1].arrival_ns - packets[0].arrival_ns
    if len(packets) < _LEAST_PACKETS or span_ns < _LEAST_SPAN_NS:
        return None
    fitting = [rate_hz for rate_hz in _USUAL_HZ if _fits(packets, rate_hz)]
    return fitting[0] if len(fitting) == 1 else None


def find_clock(packets: Sequence[Held], given_hz: int | None) -> Clock:
    """From some packets of one payload type, in sequence order."""
    static_hz = _STATIC_HZ.get(packets[0].payload_type)
    if not static_hz and _are_events(packets):
        return Clock(None, "events")
    observed_hz = _observed_hz(packets)
    if rate_hz := static_hz or given_hz:
        is_contradicted = observed_hz is not None and abs(observed_hz / rate_hz - 1) > 0.03
        return Clock(rate_hz, "static" if static_hz else "given", is_contradicted)
    return Clock(observed_hz, "inferred" if observed_hz else "unknown")
