"""A monitor's events as lines of text."""

from datetime import datetime

from pathgauge.base.report import Report
from pathgauge.base.zones import Zone
from pathgauge.metrics.capacity.results import CapacityReport, CapacityResult
from pathgauge.metrics.evidence.records import BadSpell, LineChange, Outage, Postponed, Record
from pathgauge.metrics.quality.results import QualityReport
from pathgauge.metrics.trace.places import Place, in_words
from pathgauge.output import words
from pathgauge.output.capacity.text import differing_mean_mbps, headline, searches
from pathgauge.output.kinds import name_of
from pathgauge.output.quality import text as quality_text

_CHANGES = {
    "first_seen": "The line is online{}.",
    "reconnect": "The line has reconnected{}.",
    "fallback": "The home is online over another uplink{}. The main line counts as down.",
    "return": "The home is back on its main line{}.",
    "new_main": "The other uplink{} has been in use for so long that it is now the main line.",
    "elsewhere": "This host is in another network{}. The main line is unobserved meanwhile.",
}


def _subject(outage: Outage) -> str:
    if outage.cause == "line":
        return "The line" if outage.confirmed else "The way to the server"
    return "Your own network" if outage.cause == "home" else "The server, but not the line,"


def _where(fault: Outage | BadSpell) -> str:
    if fault.after_hop is None or fault.by_hop is None:
        return "The fault could not be placed." if fault.ended else "Its place is not yet known."
    is_said = isinstance(fault, Outage) and fault.cause == "home"
    place = in_words(Place(fault.after_hop, fault.by_hop, None if is_said else fault.segment))
    if fault.cause == "server":
        place = f"after hop {fault.after_hop}, at the server's end of the path"
    return f"The fault {'was' if fault.ended else 'is'} {place}."


def _outage_text(outage: Outage, since: str) -> str:
    text = f"{_subject(outage)} has been down since {since}."
    if outage.ended:
        text = f"{_subject(outage)} was down for {words.duration(outage.duration_s)} from {since}."
    if outage.fallback_s and outage.ended:
        return f"{text} Another uplink carried the last {words.duration(outage.fallback_s)}."
    if outage.cause == "line" and not outage.confirmed:
        return f"{text} It is not known whose fault that is."
    return text if outage.cause == "server" else f"{text} {_where(outage)}"


def _spell_text(spell: BadSpell, since: str) -> str:
    text = f"A bad spell has lasted since {since}"
    if spell.ended:
        text = f"A bad spell lasted {words.duration(spell.duration_s)} from {since}"
    figures = f"{spell.lost} of {spell.sent} probes were lost ({100 * spell.loss_ratio:.0f} %)"
    if not spell.lost:
        figures = "no probe was lost"
    if spell.max_delay_ms is not None:
        figures += f", and the worst round trip took {spell.max_delay_ms:.0f} ms"
    may_be_own = spell.busy or (spell.segment == "access" and spell.cause is None)
    own = " The household's own traffic may be the cause." if may_be_own else ""
    if spell.by_hop and spell.cause is None and not own:
        own = " That does not show whose fault it is."
    return f"{text}: {figures}. {_where(spell)}{own}"


def _rate_text(result: CapacityResult) -> str:
    text = f"{headline(result)} {result.direction}"
    if (mean_mbps := differing_mean_mbps(result)) is None:
        return text
    return f"{text} (mean rate {words.rate(mean_mbps)})"


class EventLog:
    """A fault under way is saved again and again, and logged only when there is news."""

    def __init__(self, zone: Zone) -> None:
        self._zone = zone
        self._open: dict[type, object] = {}

    def _is_news(self, fault: Outage | BadSpell) -> bool:
        told: object = fault.cause, fault.segment
        if isinstance(fault, Outage):
            told = fault.started_at, _subject(fault)
        was_told = self._open.get(type(fault)) == told
        self._open[type(fault)] = None if fault.ended else told
        return fault.ended or not was_told

    def _time(self, moment: datetime) -> str:
        return f"{self._zone.local(moment.timestamp()):%H:%M:%S}"

    def text(self, event: Report | Record | str) -> str | None:
        match event:
            case str():
                return event
            case Postponed():
                return event.message
            case Outage() | BadSpell() if not self._is_news(event):
                return None
            case Outage():
                return _outage_text(event, self._time(event.started_at))
            case BadSpell():
                return _spell_text(event, self._time(event.started_at))
            case LineChange(change="first_seen", public_address=None):
                return None
            case LineChange(public_address=address):
                return _CHANGES[event.change].format(f" with the address {address}" * bool(address))
            case Report(error=error) if error:
                what = f"Saved a failed {name_of(event)} test ({error.code})."
                return f"{what} {error.message} {error.hint}"
            case CapacityReport():
                figures = ", ".join(map(_rate_text, searches(event)))
                return f"Saved a capacity test: {figures}."
            case QualityReport():
                return f"Saved a quality test: grade {quality_text.headline(event).removeprefix('Grade ')}"
        return f"Saved a {name_of(event)} test."
