"""Runs a measurement for a command: data to standard output, progress to standard error."""

import queue
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import click
from msgspec.structs import replace

from pathgauge import MeasurementError, PathgaugeError, Report
from pathgauge.base.zones import own_zone
from pathgauge.cli import failing
from pathgauge.cli.common import items_of, stop_on_signals
from pathgauge.cli.options import take_one_of
from pathgauge.cli.progress import ProgressDisplay
from pathgauge.output.document import result_event, to_json
from pathgauge.output.kinds import kind_of
from pathgauge.store.result_file import ResultFile

_FORMATS = {"as_json": "--json", "as_jsonl": "--jsonl", "as_csv": "--csv"}
_MAX_UNWRITTEN = 10_000  # events: this bounds the memory that a stalled reader can cost


def say_waiting() -> None:
    click.echo("Waiting for another test from this host to end.", err=True)


class Presenter:
    """The measurement runs on other threads, so a slow terminal, pipe or disk cannot disturb it."""

    def __init__(self, options: dict[str, Any]) -> None:
        """Takes its own options out of `options`."""
        self._format = take_one_of(options, _FORMATS)
        self._verbose = options.pop("verbose", False)
        self._file = ResultFile(options.pop("output")) if "output" in options else None
        self._inbox: queue.Queue[object] = queue.Queue(_MAX_UNWRITTEN)
        self._display = ProgressDisplay()
        self._watching = self._has_rows = self._unsaved = False
        self._logs_progress = not self._format  # where there is no terminal

    def take_probe_options(self, options: dict[str, Any]) -> None:
        """CSV needs each probe."""
        if self._format == "as_csv":
            options["raw"] = True
        self.take_watch(options)

    def take_watch(self, options: dict[str, Any], with_progress: bool = False) -> None:
        """With --watch there are many reports, and as JSON each is a line.

        `with_progress` keeps the lines of progress, for summaries that are far apart.
        """
        if options.pop("watch", False):
            self._watching, options["watch"] = True, self._inbox.put
            self._logs_progress &= with_progress

    def run(self, measure: Callable[..., Report], *arguments: Any, **options: Any) -> int:
        stop, outcome = stop_on_signals(), Future[Report]()

        def work() -> None:
            try:
                outcome.set_result(
                    measure(*arguments, **options, on_progress=self._inbox.put, stop=stop)
                )
            except MeasurementError as error:
                outcome.set_result(error.report)
            except BaseException as error:
                outcome.set_exception(error)
            self._inbox.put(None)

        threading.Thread(target=work, name="pathgauge").start()
        try:
            for item in items_of(self._inbox):
                self._show(item)
        except OSError:  # the reader has gone: end the test in good order, and keep its result
            stop.set()
            for item in [*iter(self._inbox.get, None), outcome.result()]:
                if isinstance(item, Report):
                    self._save(item)
            raise
        finally:
            self._display.clear()
        return self.finish(outcome.result())

    def finish(self, report: Report) -> int:
        self._present(report)
        if report.error is not None:
            return failing.INTERRUPTED if report.error.code == "interrupted" else failing.FAILED
        if self._unsaved:
            return failing.FAILED
        missed = getattr(report, "threshold_met", None) is False
        return failing.THRESHOLD_MISSED if missed else failing.DONE

    def _show(self, item: object) -> None:
        if isinstance(item, Report):
            self._present(item)
        elif self._format == "as_jsonl":
            click.echo(to_json(item))
        elif self._display.is_live or self._logs_progress:
            self._display.show(item)

    def _save(self, report: Report) -> None:
        try:
            if self._file:
                self._file.append(replace(report, time_zone=own_zone().name))
        except PathgaugeError as error:
            self._unsaved = True
            failing.print_failure(error.failure)

    def _present(self, report: Report) -> None:
        self._display.clear()
        self._save(report)
        if self._format == "as_json":
            click.echo(to_json(report, indent=None if self._watching else 2))
        elif self._format == "as_jsonl":
            click.echo(to_json(result_event(report)))
        elif self._format == "as_csv":
            from pathgauge.output.spreadsheet import write_csv

            write_csv([report], sys.stdout, with_heading=not self._has_rows)
            self._has_rows = True
        elif lines := kind_of(report).text.summary_lines(report, self._verbose):
            click.echo("\n".join([*lines, ""] if self._watching else lines))
        if report.error:
            failing.print_failure(report.error)
