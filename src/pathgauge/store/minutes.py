"""The rows of a history's table of minutes, and how neighbours are joined into stretches."""

from collections.abc import Iterable, Iterator
from datetime import UTC, datetime, timedelta
from itertools import compress
from math import inf
from typing import Annotated

from msgspec import Meta

from pathgauge.metrics.evidence.line.log import Stretch
from pathgauge.metrics.evidence.records import Minute
from pathgauge.store.rows import Row

LONGEST_MINUTE_MS = 15 * 60_000
_EPOCH, _MS = datetime.fromtimestamp(0, UTC), timedelta(milliseconds=1)
# Minutes over a span longer than the first number are joined into stretches of the second, which
# bounds the memory. Every time zone's hours begin on a quarter, and the FCC rule's on a whole hour.
_STRETCHES_MS = ((400 * 86_400_000, 3_600_000), (3 * 86_400_000, 15 * 60_000))
_MAX_SEAM_MS = 1000  # between neighbours. No outage can hide in it.

FIELDS = (
    "duration_s",
    "observed_s",
    "sent",
    "lost",
    "slow",
    "median_ms",
    "max_ms",
    "busy",
    "outage_lost",
)
# A row outside these wide bounds is damaged.
TimeMs = Annotated[int, Meta(ge=-(10**13), le=10**14)]
_Amount = Annotated[float, Meta(ge=0, le=1e7)]
_Count = Annotated[int, Meta(ge=0, le=10**7)]
ROW_TYPE = tuple[
    TimeMs,
    int,  # the writer
    _Amount,
    _Amount,
    _Count,
    _Count,
    _Count,
    float | None,
    float | None,
    Annotated[int, Meta(ge=0, le=1)],
    _Count | None,
]


def ms_of(moment: datetime) -> int:
    return (moment - _EPOCH + _MS / 2) // _MS


def row_of(minute: Minute, writer: int) -> Row:
    return ms_of(minute.started_at), writer, *(getattr(minute, name) for name in FIELDS)


def minute_of(row: Row) -> Minute:
    fields = dict(zip(FIELDS, row[2:], strict=True))
    return Minute(started_at=_EPOCH + row[0] * _MS, **fields | {"busy": bool(fields["busy"])})


def stretches_of(rows: Iterable[Row], span_ms: int) -> Iterator[Stretch]:
    """A stretch ends at a gap, at an overlap, and where observed and unobserved minutes meet."""
    step_ms = next((ms for least_ms, ms in _STRETCHES_MS if span_ms > least_ms), 1)
    group: list[Row] = []
    place, end_ms = None, -inf
    for row in rows:
        before, place = place, (row[0] // step_ms, row[3] > 0)
        if group and (place != before or abs(row[0] - end_ms) > _MAX_SEAM_MS):
            yield _joined(group)
            group = []
        group.append(row)
        end_ms = row[0] + row[2] * 1000
    if group:
        yield _joined(group)


def _joined(rows: list[Row]) -> Stretch:
    at_ms, _, lengths_s, observed_s, sent, lost, slow, medians_ms, maxima_ms, busy, outage_lost = (
        zip(*rows, strict=True)
    )
    quiet = [not each for each in busy]
    timed = [(ms, s) for ms, s in zip(medians_ms, lengths_s, strict=True) if ms is not None and s]
    return Stretch(
        from_s=at_ms[0] / 1000,
        to_s=at_ms[-1] / 1000 + lengths_s[-1],
        observed_s=sum(observed_s),
        sent=sum(sent),
        lost=sum(lost),
        quiet_sent=sum(compress(sent, quiet)),
        quiet_failed=sum(compress(lost, quiet)) + sum(compress(slow, quiet)),
        median_ms=sum(ms * s for ms, s in timed) / sum(s for _, s in timed) if timed else None,
        max_ms=max((ms for ms in maxima_ms if ms is not None), default=None),
        outage_lost=sum(filter(None, outage_lost)),
        slow=sum(slow),
        unsplit_sent=sum(compress(sent, (each is None for each in outage_lost))),
    )
