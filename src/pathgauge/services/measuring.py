"""Runs one job through the public API. However it ends, the outcome is a report."""

from datetime import UTC, datetime

import pathgauge
from pathgauge import Failure, MeasurementError, PathgaugeError, Report
from pathgauge.base.errors import host_failure
from pathgauge.output.kinds import KINDS
from pathgauge.services.jobs import Job

INTERNAL_ERROR = "internal_error"


async def measure(job: Job) -> Report:
    started_at = datetime.now(UTC)
    try:
        function = getattr(pathgauge, f"measure_{job.module}_async")
        report: Report = await function(**job.arguments)
        return report
    except MeasurementError as error:
        return error.report
    except PathgaugeError as error:  # such as a key file that has gone since the start
        failure = error.failure
    except OSError as error:
        failure = host_failure(error)
    except Exception as error:  # after a bug, the previous result must not be served
        message = f"pathgauge itself failed, with {type(error).__name__}."
        hint = "Run the same measurement from the command line, and report what it prints."
        failure = Failure(INTERNAL_ERROR, message, hint)
    return Report(ok=False, error=failure, started_at=started_at)


def may_have_sent_load(job: Job, report: Report) -> bool:
    """The report has figures for each part of the test that started."""
    has_started = getattr(report, KINDS[job.module].figures_field, None) and job.kind.fills_path
    return bool(has_started) or (report.error is not None and report.error.code == INTERNAL_ERROR)
