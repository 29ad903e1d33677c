"""The times that people type after --since, --until and --exclude."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, datetime, timedelta
from math import inf

from pathgauge.base.errors import OptionError
from pathgauge.base.zones import Zone
from pathgauge.metrics.evidence.line.spans import Period, Span

_AGO = re.compile(r"([0-9]{1,5}(?:[.,][0-9]+)?) ?(min|h|d|w)(?:(?:ute|our|ay|eek)?s?)(?: ago)?")
_UNITS_S = {"min": 60, "h": 3600, "d": 86_400, "w": 7 * 86_400}
_DATE = re.compile(r"([0-9]{4})(?:[-/]([0-9]{1,2})(?:[-/]([0-9]{1,2}))?)?")
_TIME = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}[t ][0-9]{2}:.*")
_MIDNIGHT = re.compile(r"([0-9]{4}-[0-9]{2}-[0-9]{2})[t ]24:00(?::00)?")
_HOUR = re.compile(r"[0-9]{2}:[0-9:]{2,5}")
_YEARS = range(1970, 3000)  # which every system can convert to local time
_HINT = 'Write it as 2026-11, 2026-11-05 or "2026-11-05 14:30", or as a time ago, such as 7d.'


def _days(year: int, month: str | None, day: str | None) -> tuple[date, date]:
    """The first day of a year, a month or a day, and the day after its last."""
    first = date(year, int(month or 1), int(day or 1))
    if day:
        return first, first + timedelta(days=1)
    return first, (first + timedelta(days=31 if month else 366)).replace(day=1)


def _span(option: str, typed: str, zone: Zone, now_s: float) -> Span:
    """A date stands for the whole of its day, month or year, and a time for one moment."""
    text = " ".join(typed.lower().split())
    if found := _MIDNIGHT.fullmatch(text):
        end_s = _span(option, found[1], zone, now_s)[1]
        return end_s, end_s
    with suppress(ValueError, OverflowError, OSError):
        if found := _AGO.fullmatch("0d" if text == "now" else text):
            at_s = max(0, now_s - float(found[1].replace(",", ".")) * _UNITS_S[found[2]])
            return at_s, at_s
        if (found := _DATE.fullmatch(text)) and int(found[1]) in _YEARS:
            first, after = _days(int(found[1]), found[2], found[3])
            return zone.unix_s(first), zone.unix_s(after)
        if _TIME.fullmatch(text) and (at := datetime.fromisoformat(text.upper())).year in _YEARS:
            at_s = at.replace(tzinfo=at.tzinfo or zone.rules).timestamp()
            return at_s, at_s
    raise OptionError(option, f"has {typed[:40]!r}, which is not a time", _HINT)


def _excluded(typed: str, zone: Zone, now_s: float) -> Span:
    first, dots, last = typed.partition("..")
    if _TIME.fullmatch(first.strip().lower()) and _HOUR.fullmatch(last.strip()):  # on the same day
        last = f"{first.split()[0][: len('2026-11-05')]} {last}"
    from_s = _span("exclude", first, zone, now_s)[0]
    to_s = _span("exclude", last if dots else first, zone, now_s)[1]
    if to_s <= from_s:
        hint = "Write FROM..TO with the earlier time first, as in 2026-11-03..2026-11-05."
        raise OptionError("exclude", "must end after it starts", hint)
    return from_s, to_s


def period_of(
    since: str | None, until: str | None, exclude: Sequence[str], zone: Zone, now_s: float
) -> Period:
    since_s = -inf if since is None else _span("since", since, zone, now_s)[0]
    until_s = inf if until is None else _span("until", until, zone, now_s)[1]
    if until_s <= since_s:
        raise OptionError("until", "must be later than --since", "Check the two times.")
    return Period(since_s, until_s, tuple(sorted({_excluded(e, zone, now_s) for e in exclude})))
