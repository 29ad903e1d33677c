"""Runs a measurement for a command: data to standard output, progress to standard error."""

from collections.abc import Callable
from typing import Any

import click

from pathgauge import CapacityProgress, CapacityReport, MeasurementError, Report
from pathgauge.cli import failing
from pathgauge.cli.common import F, stop_on_signals, together
from pathgauge.output.capacity_text import progress_line, summary_lines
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

    def run(self, measure: Callable[..., Report], *arguments: Any, **options: Any) -> int:
        try:
            report = measure(*arguments, **options, on_progress=self._show, stop=stop_on_signals())
        except MeasurementError as error:
            report = error.report
        assert isinstance(report, CapacityReport)
        if self._as_json:
            click.echo(to_json(report, indent=2))
        elif lines := summary_lines(report, self._verbose):
            click.echo("\n".join(lines))
        if report.error is None:
            return failing.THRESHOLD_MISSED if report.threshold_met is False else failing.DONE
        failing.print_failure(report.error)
        return failing.INTERRUPTED if report.error.code == "interrupted" else failing.FAILED

    def _show(self, progress: CapacityProgress) -> None:
        if not self._as_json:
            click.echo(progress_line(progress), err=True)
