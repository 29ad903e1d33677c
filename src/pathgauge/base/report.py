"""What every result document shares."""

from datetime import datetime

from msgspec import Struct

from pathgauge._version import __version__
from pathgauge.base.errors import Failure, OptionError, PathgaugeError

SCHEMA_VERSION = 1
MAX_NOTE_CHARACTERS = 1000


def check_note(note: str | None) -> None:
    if len(note or "") > MAX_NOTE_CHARACTERS:
        raise OptionError("note", "is too long", f"Keep it to {MAX_NOTE_CHARACTERS} characters.")


class Report(Struct, frozen=True, kw_only=True, tag_field="kind"):
    """One run's document. A failed or interrupted run has one too."""

    schema: int = SCHEMA_VERSION
    ok: bool
    error: Failure | None = None
    version: str = __version__
    started_at: datetime
    note: str | None = None
    masked: bool = False  # RFC 9097 §9: leave this result out of further processing
    time_zone: str | None = None  # of the host that saved it with --output, or of its monitor


class MeasurementError(PathgaugeError):
    """A measurement failed or was stopped. `report` holds whatever was measured until then."""

    def __init__(self, report: Report) -> None:
        assert report.error is not None
        super().__init__(report.error.code, report.error.message, report.error.hint)
        self.args = (report,)
        self.report = report
