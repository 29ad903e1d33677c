"""Local time. A contract's days and hours are those of the place where the line is."""

from contextlib import suppress
from datetime import UTC, date, datetime, time, tzinfo
from functools import cache
from typing import NamedTuple


class Zone(NamedTuple):
    name: str
    rules: tzinfo | None  # None is this host's own zone

    def local(self, unix_s: float) -> datetime:
        return datetime.fromtimestamp(unix_s, UTC).astimezone(self.rules)

    def unix_s(self, day: date, hour: int = 0) -> float:
        return datetime.combine(day, time(hour), self.rules).timestamp()


UNIVERSAL = Zone("UTC", UTC)


@cache
def zone_named(name: str) -> Zone | None:
    """By its IANA name, such as Europe/Berlin, or by its offset, such as +0100."""
    from zoneinfo import ZoneInfo

    with suppress(LookupError, ValueError, OSError):
        return Zone(
            name, datetime.strptime(name, "%z").tzinfo if name[0] in "+-" else ZoneInfo(name)
        )
    return None


def own_zone() -> Zone:
    """If the system has no name for it, as with TZ=CET-1CEST, its present offset names it."""
    import logging
    import os
    import warnings

    import tzlocal

    logging.getLogger("tzlocal").disabled = True
    name = os.environ.get("TZ", "").lstrip(":")
    if not name:
        with suppress(LookupError, ValueError, OSError), warnings.catch_warnings(action="ignore"):
            name = tzlocal.get_localzone_name() or ""
    return zone_named(name) or Zone(f"{datetime.now().astimezone():%z}", None)
