"""Runs a measurement for a command: data to standard output, progress to standard error."""

from collections.abc import Callable
from typing import Any

import click

from pathgauge import MeasurementError, Report
from pathgauge.cli import failing
from pathgauge.cli.common import F, stop_on_signals, together
from pathgauge.output import views
from pathgauge.output.document import to_json


def output_options(function: F) -> F:
    return together(
        click.option("-v", "--verbose", is_flag=True, help="Add the full tables."),
        click.option("--json", "as_json", is_flag=True, help="Print one JSON document."),
        click.option("--note", metavar="TEXT", help="Keep this text in the result."),
        click.option("--mask", "masked", is_flag=True, help="Mark the result to be left out."),
    )(function)


class Presenter:
    def __init__(self, options: dict[str, Any]) -> None:
        """Takes its own options out of `options`."""
        self._as_json = options.pop("as_json", False)
        self._verbose = options.pop("verbose", False)
        self._watching = False

    def watch(self) -> Callable[[Report], None]:
        """For a run that gives many reports. As JSON, each is one line."""
        self._watching = True
        return self.present

    def run(self, measure: Callable[..., Report], *arguments: Any, **options: Any) -> int:
        try:
            report = measure(*arguments, **options, on_progress=self._show, stop=stop_on_signals())
        except MeasurementError as error:
            report = error.report
        return self.finish(report)

    def finish(self, report: Report) -> int:
        self.present(report)
        if report.error is not None:
            return failing.INTERRUPTED if report.error.code == "interrupted" else failing.FAILED
        missed = getattr(report, "threshold_met", None) is False
        return failing.THRESHOLD_MISSED if missed else failing.DONE

    def present(self, report: Report) -> None:
        if self._as_json:
            click.echo(to_json(report, indent=None if self._watching else 2))
        elif lines := views.view_of(report).summary_lines(report, self._verbose):
            click.echo("\n".join(lines + [""] * self._watching))
        if report.error:
            failing.print_failure(report.error)

    def _show(self, progress: object) -> None:
        if not self._as_json and not self._watching:
            click.echo(views.view_of(progress).progress_line(progress), err=True)
