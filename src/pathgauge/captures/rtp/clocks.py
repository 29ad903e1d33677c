"""What a payload type's timestamps count."""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

from pathgauge.base.units import NS_PER_S
from pathgauge.captures.reader.rows import serial_step
from pathgauge.captures.rtp import packets
from pathgauge.captures.rtp.packets import Packet, Rows
from pathgauge.captures.rtp.results import ClockSource
from pathgauge.captures.rtp.settings import Settings
from pathgauge.captures.sip.sdp import Format

VIDEO_HZ = 90_000
_STATIC = {  # RFC 3551 §6
    kind: Format(codec, rate_hz)
    for rate_hz, codecs in {
        8000: {0: "PCMU", 3: "GSM", 4: "G723", 5: "DVI4", 7: "LPC", 8: "PCMA", 9: "G722"}
        | {12: "QCELP", 13: "CN", 15: "G728", 18: "G729"},
        11_025: {16: "DVI4"},
        16_000: {6: "DVI4"},
        22_050: {17: "DVI4"},
        44_100: {10: "L16", 11: "L16"},
        VIDEO_HZ: {14: "MPA", 25: "CelB", 26: "JPEG", 28: "nv", 31: "H261", 32: "MPV", 33: "MP2T"}
        | {34: "H263"},
    }.items()
    for kind, codec in codecs.items()
}
_USUAL_HZ = (8000, 11_025, 12_000, 16_000, 22_050, 24_000, 32_000, 44_100, 48_000, VIDEO_HZ, 96_000)
# With fewer packets or a shorter span, jitter hides the clock rate.
_LEAST_PACKETS = 20
_LEAST_SPAN_NS = 2 * NS_PER_S
_PARTS = 8
_TOLERANCE = 0.01  # the nearest usual rates are 6 % apart
_MAX_RATE_ERROR = 0.03  # of a stated rate, against the one that is observed
_MAX_SAMPLES = 128  # more packets would show a clock rate no better
_MAX_EVENT_BYTES = 32  # four, and room for SRTP's trailer


class Clock(NamedTuple):
    rate_hz: int | None
    source: ClockSource
    codec: str | None = None
    is_contradicted: bool = False


def _are_events(alike: Sequence[Packet]) -> bool:
    """RFC 4733 §2.5.1: tiny packets that repeat the timestamp of the event's start."""
    if len(alike) < 3 and all(each.payload_bytes == 4 for each in alike):
        return True
    repeats = len({each.timestamp for each in alike}) < len({each.sequence for each in alike})
    return repeats and all(each.payload_bytes <= _MAX_EVENT_BYTES for each in alike)


def _fits(arrivals_ns: Sequence[int], ticks: Sequence[int], rate_hz: int) -> bool:
    """At the true rate the least delay holds steady, whatever the jitter above it."""
    delays_ns = [
        ns - tick * NS_PER_S // rate_hz for ns, tick in zip(arrivals_ns, ticks, strict=True)
    ]
    edges = [len(ticks) * part // _PARTS for part in range(_PARTS + 1)]
    floors = [min(range(low, high), key=delays_ns.__getitem__) for low, high in pairwise(edges)]
    steady = [
        abs(delays_ns[to] - delays_ns[at]) < _TOLERANCE * (arrivals_ns[to] - arrivals_ns[at])
        for at, to in zip(floors, floors[2:], strict=False)
    ]
    return 2 * sum(steady) > len(steady)  # one timestamp jump spoils only a minority


def _observed_hz(rows: Rows, stated_hz: int | None) -> int | None:
    every = len(rows) // packets.ROW_BYTES // _MAX_SAMPLES or 1
    arrivals_ns, stamps = packets.arrivals_ns(rows)[::every], packets.timestamps(rows)[::every]
    if len(stamps) < _LEAST_PACKETS or arrivals_ns[-1] - arrivals_ns[0] < _LEAST_SPAN_NS:
        return None
    ticks = list(accumulate(map(serial_step, stamps[1:], stamps), initial=0))
    if stated_hz and _fits(arrivals_ns, ticks, stated_hz):
        return stated_hz
    fitting = [rate_hz for rate_hz in _USUAL_HZ if _fits(arrivals_ns, ticks, rate_hz)]
    return fitting[0] if len(fitting) == 1 else None


def find_clock(rows: Rows, settings: Settings, announced: Format | None) -> Clock:
    """From some packets of one payload type, and what SDP has announced for it."""
    kind = packets.packet_at(rows, 0).payload_type
    static = _STATIC.get(kind)
    codec = known.codec if (known := static or announced) else None
    is_small = packets.packet_at(rows, 0).payload_bytes <= _MAX_EVENT_BYTES
    if codec:
        if codec.lower() == "telephone-event":
            return Clock(None, "events", codec)
    elif is_small and _are_events(list(packets.each_packet(rows))):
        return Clock(None, "events")
    stated: list[tuple[int | None, ClockSource]] = [
        (settings.clock_rates_hz.get(kind), "given"),
        (static.rate_hz if static else None, "static"),
        (settings.clock_rates_hz.get(None), "given"),
        (announced.rate_hz if announced else None, "sdp"),
    ]
    rate_hz, source = next((each for each in stated if each[0]), (None, "unknown"))
    observed_hz = _observed_hz(rows, rate_hz)
    if rate_hz is None:
        return Clock(observed_hz, "inferred" if observed_hz else "unknown")
    return Clock(
        rate_hz, source, codec, abs((observed_hz or rate_hz) / rate_hz - 1) > _MAX_RATE_ERROR
    )
