"""What a monitor records between its tests. These are stored formats: only add to them."""

from collections.abc import Iterable
from datetime import datetime
from typing import Literal

from msgspec import Struct, field

from pathgauge.base.report import SCHEMA_VERSION

SLOW_MS = 100  # the FCC's limit for a round trip


class _Record(Struct, frozen=True, kw_only=True, tag_field="kind"):
    schema: int = SCHEMA_VERSION
    started_at: datetime


class Minute(_Record, frozen=True, kw_only=True, tag="minute"):
    """The probes of one minute, or of the part of it in which the monitor ran."""

    duration_s: float
    observed_s: float  # in which the line was known to be up, or known to be down
    sent: int  # not during our own tests, or while only the server was down
    lost: int
    slow: int  # answered after more than SLOW_MS
    median_ms: float | None
    max_ms: float | None
    busy: bool = False  # this host's own traffic may have caused the delay


class Outage(_Record, frozen=True, kw_only=True, tag="outage"):
    duration_s: float
    cause: Literal["line", "server"] = "line"  # with "server", the line was seen to work
    confirmed: bool = False  # a second target was silent too, so it was not the server alone
    ended: bool = True  # if not, the monitor stopped observing, and it may have lasted longer


class Postponed(_Record, frozen=True, kw_only=True, tag="postponed"):
    """A test that was due, and did not start."""

    cause: Literal["busy", "data_budget", "outage", "disk_full"]
    message: str


Record = Minute | Outage | Postponed


class Stretch(Struct, gc=False):
    """Neighbouring minutes together, so that years of them fit in memory."""

    from_s: float
    to_s: float
    observed_s: float
    sent: int
    lost: int
    quiet_sent: int  # in minutes that were not busy
    quiet_failed: int  # of those: lost, or slow
    median_ms: float | None  # the mean of the minutes' medians
    max_ms: float | None


def stretch_of(minute: Minute) -> Stretch:
    from_s, is_quiet = minute.started_at.timestamp(), not minute.busy
    counts = (
        minute.sent,
        minute.lost,
        is_quiet * minute.sent,
        is_quiet * (minute.lost + minute.slow),
    )
    delays_ms = minute.median_ms, minute.max_ms
    return Stretch(from_s, from_s + minute.duration_s, minute.observed_s, *counts, *delays_ms)


class LineLog(Struct):
    """The records of some files, by their time, so that a file given twice counts once."""

    stretches: dict[float, Stretch] = field(default_factory=dict)
    outages: dict[tuple[datetime, str], Outage] = field(default_factory=dict)
    postponed: dict[datetime, Postponed] = field(default_factory=dict)

    def add(self, records: Iterable[Record | Stretch]) -> None:
        for each in records:
            match stretch_of(each) if isinstance(each, Minute) else each:
                case Stretch() as stretch:
                    self.stretches[round(stretch.from_s, 3)] = stretch
                case Outage() as outage:
                    self.outages[outage.started_at, outage.cause] = outage
                case Postponed() as postponed:
                    self.postponed[postponed.started_at] = postponed
