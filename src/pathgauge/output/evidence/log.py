"""A monitor's events as lines of text."""

from pathgauge.base.report import Report
from pathgauge.base.zones import Zone
from pathgauge.metrics.capacity.results import CapacityReport
from pathgauge.metrics.evidence.records import Outage, Postponed, Record
from pathgauge.output import words
from pathgauge.output.capacity.text import headline
from pathgauge.output.kinds import name_of

_FIRST_NOTICE_S = 5  # an outage under way is saved again and again, and logged only at first


def event_text(event: Report | Record | str, zone: Zone) -> str | None:
    match event:
        case str():
            return event
        case Postponed():
            return event.message
        case Outage():
            what = "The line" if event.cause == "line" else "The server, but not the line,"
            since = f"{zone.local(event.started_at.timestamp()):%H:%M:%S}"
            if event.ended:
                return f"{what} was down for {words.duration(event.duration_s)} from {since}."
            return f"{what} is down, since {since}." if event.duration_s < _FIRST_NOTICE_S else None
        case Report(error=error) if error:
            return (
                f"Saved a failed {name_of(event)} test ({error.code}). {error.message} {error.hint}"
            )
        case CapacityReport():
            figures = ", ".join(f"{headline(each)} {each.direction}" for each in event.results)
            return f"Saved a capacity test: {figures}."
    return f"Saved a {name_of(event)} test: grade {getattr(event, 'grade', None)}."
