"""All that was sent at one moment, and what became of it."""

from collections.abc import Sequence
from typing import Literal

from msgspec import Struct

from pathgauge.metrics.evidence.budget import PROBE_INTERVAL_S
from pathgauge.metrics.monitor.setup import Link
from pathgauge.metrics.monitor.watch.uplinks import Sighting
from pathgauge.metrics.trace.samples import Sample

BEATS_PER_S = round(1 / PROBE_INTERVAL_S)
PATTERN_BEATS = 30 * BEATS_PER_S  # the latest, which steady time repeats
Fate = Literal[
    "counted",  # its probe gives loss and delay
    "uncounted",  # the line's state is known, but the probe says nothing of its quality
    "outage",  # of the line, or one that may be the line's
    "unobserved",
]


class Beat(Struct, kw_only=True, gc=False):
    serial: int
    sent_s: float
    covers_s: float = PROBE_INTERVAL_S  # until the next beat
    steady_s: float = 0.0  # more time after that, in which all went on as before
    link: Link = "up"
    fate: Fate = "counted"
    is_alive: bool = False  # the server answered
    round_trip_ms: float | None = None
    added_ms: float = 0.0  # above the line's least round trip
    # Lesser signs of life.
    was_pinged: bool = False  # the server's host answered a ping, beside its reflector
    was_refused: bool = False  # the reflector's port was said to be closed
    other_target: bool | None = None  # None without one that is known to answer
    router: bool | None = None  # None if it was not asked
    hops: Sequence[Sample] = ()
    # Sent all the way as soon as a reply was overdue, to hear from a router that has lost its route.
    feeler: Sample | None = None
    is_calm: bool = False  # the hops were probed to learn what they normally do
    household: Literal["busy", "quiet"] | None = None
    is_checking: bool = False  # the uplink may have changed
    sighting: Sighting | None = None

    @property
    def end_s(self) -> float:
        return self.sent_s + self.covers_s + self.steady_s
