"""Local time. A contract's days and hours are those of the place where the line is."""

import io
import os
import struct
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, date, datetime, time, tzinfo
from functools import cache
from itertools import chain
from pathlib import Path
from typing import NamedTuple

_LOCAL_TIME = Path("/etc/localtime")
_MAX_ZONE_FILE_BYTES = 65_536  # the largest in the database has 4 KiB
_COMPARED_DAYS = range(-5 * 365, 365)  # from today: the time that a history may cover
_DAY_S = 86_400
# A zone file without transitions (RFC 8536), which a POSIX rule then follows.
_EMPTY_ZONE_FILE = 2 * (b"TZif2" + bytes(15) + struct.pack("!6I", 0, 0, 0, 0, 1, 1) + bytes(7))


class Zone(NamedTuple):
    name: str
    rules: tzinfo | None  # None is this host's own zone

    def local(self, unix_s: float) -> datetime:
        return datetime.fromtimestamp(unix_s, UTC).astimezone(self.rules)

    def unix_s(self, day: date, hour: int = 0) -> float:
        return datetime.combine(day, time(hour), self.rules).timestamp()


UNIVERSAL = Zone("UTC", UTC)


def _read_rules(content: bytes) -> tzinfo | None:
    from zoneinfo import ZoneInfo

    # The reader would wait for ever for the line end of a file that is cut short.
    with suppress(ValueError, LookupError, AssertionError, struct.error):
        return ZoneInfo.from_file(io.BytesIO(content + b"\n\n"))
    return None


@cache
def zone_named(name: str) -> Zone | None:
    """By its IANA name, such as Europe/Berlin, or by its offset, such as +0100.

    A POSIX rule with its dates, such as CET-1CEST,M3.5.0,M10.5.0/3, is a name too.
    """
    from zoneinfo import ZoneInfo

    with suppress(LookupError, ValueError, OSError):
        if name[0] in "+-":
            return Zone(name, datetime.strptime(name, "%z").tzinfo)
        if "," not in name:
            return Zone(name, ZoneInfo(name))
        if name.isprintable() and (rules := _read_rules(_EMPTY_ZONE_FILE + f"\n{name}".encode())):
            return Zone(name, rules)
    return None


def _names_in(path: Path) -> Iterator[str]:
    """What follows `zoneinfo` in the path, and in the paths that it links to."""
    with suppress(OSError, RuntimeError):
        for each in (path, path.readlink() if path.is_symlink() else path, path.resolve()):
            if name := each.as_posix().partition("zoneinfo")[2].partition("/")[2]:
                yield name.removeprefix("posix/").removeprefix("right/")


def _configured_names() -> Iterator[str]:
    import logging
    import warnings

    import tzlocal

    logging.getLogger("tzlocal").disabled = True
    name = None
    with suppress(LookupError, ValueError, OSError), warnings.catch_warnings(action="ignore"):
        name = tzlocal.get_localzone_name()
    yield name or ""


def _every_name() -> Iterator[str]:
    from zoneinfo import available_timezones

    # UTC comes first, then the names of places. A system may list its own link as `localtime`.
    names = available_timezones() - {"localtime"}
    yield from sorted(names, key=lambda name: (name != "UTC", "/" not in name, name))


def _keeps_same_time(zone: Zone, rules: tzinfo) -> bool:
    now_s = datetime.now(UTC).timestamp()
    moments = (now_s + day * _DAY_S for day in _COMPARED_DAYS)
    return all(
        f"{zone.local(each):%z%Z}" == f"{datetime.fromtimestamp(each, rules):%z%Z}"
        for each in moments
        if each > _DAY_S
    )


@cache
def _zone_in_file(path: Path) -> Zone | None:
    """In a container the file is often a copy, or is mounted over the file of another zone.

    So a name counts only if it keeps the file's time, and any name that does will serve.
    """
    rules = None
    with suppress(OSError):
        if path.is_file() and path.stat().st_size <= _MAX_ZONE_FILE_BYTES:
            rules = _read_rules(path.read_bytes())
    names = chain(
        _names_in(path),
        _configured_names() if path == _LOCAL_TIME else (),
        _every_name() if rules else (),
    )
    zones = filter(None, map(zone_named.__wrapped__, names))  # so that the cache stays small
    return next((each for each in zones if not rules or _keeps_same_time(each, rules)), None)


def own_zone() -> Zone:
    """If the system has no name for it, as with TZ=CET-1, its present offset names it."""
    name = os.environ.get("TZ", "").lstrip(":")
    if name in ("", "localtime"):
        zone = _zone_in_file(_LOCAL_TIME)
    elif name.startswith("/"):
        zone = _zone_in_file(Path(name))
    else:
        zone = zone_named(name.removeprefix("posix/").removeprefix("right/"))
    return zone or Zone(f"{datetime.now().astimezone():%z}", None)
