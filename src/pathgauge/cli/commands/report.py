import sys
from collections.abc import Iterable
from typing import Any

import click

from pathgauge.cli import common
from pathgauge.cli import options as flags
from pathgauge.cli.options import PATH, Flag, declare
from pathgauge.errors import UsageError
from pathgauge.output import words
from pathgauge.output.kinds import kind_of, name_of
from pathgauge.report import Report
from pathgauge.store.saved import SavedResults
from pathgauge.text import printable

_FORMATS = {"html": "--html", "as_csv": "--csv", "verbose": "--verbose"}


_HTML = {Flag("--html OUT", PATH): "Write one self-contained web page to this file."}


@declare("report", {"Options": _HTML | flags.CSV | flags.VERBOSE})
@click.argument("files", nargs=-1, required=True, type=PATH, metavar="FILE...")
def command(files: tuple[str, ...], **options: Any) -> None:
    """Show saved results again, or make a web page of them.

    A FILE holds what --output, --json or --jsonl wrote; - is standard input. The page has the
    verdict, the plots and the trend. It works offline, on a phone and in print.

    \b
    Example:
      pathgauge test HOST --output results.jsonl
      pathgauge report results.jsonl --html report.html
    """
    chosen = flags.take_one_of(dict.fromkeys(options, True), _FORMATS)
    if chosen == "html":
        _write_page(files, options["html"])
        return
    reports = list(SavedResults(files, _warn))  # so that a refusal comes before any output
    if chosen == "as_csv":
        _print_csv(reports)
    else:
        _print_summaries(reports, chosen == "verbose")


def _warn(message: str) -> None:
    click.echo("\n".join(words.paragraph(message, "warning: ")), err=True)


def _write_page(files: tuple[str, ...], path: str) -> None:
    common.need_extra("report", "jinja2")
    from pathgauge.output.page.history import gather
    from pathgauge.output.page.render import render
    from pathgauge.store.page_file import PageFile

    saved, page_file = SavedResults(files, _warn), PageFile(path, files)
    history = gather(saved)
    page_file.write(render(history, saved.skipped))


def _print_summaries(reports: Iterable[Report], verbose: bool) -> None:
    for index, report in enumerate(reports):
        lines = [""] if index else []
        lines.append(f"{name_of(report)}, started {words.moment(report.started_at)}")
        summary = kind_of(report).text.summary_lines(report, verbose)
        lines += summary or words.context_lines(report)
        if report.error:
            lines += words.paragraph(f"{report.error.message} {report.error.hint}", "failed: ")
        elif not report.ok:
            lines.append("failed: The result gives no cause.")
        # The views do not escape every field, and a field from a file may hold anything.
        click.echo("\n".join(map(printable, lines)))


def _print_csv(reports: list[Report]) -> None:
    from pathgauge.output.spreadsheet import write_csv

    if len({kind_of(report).csv.COLUMNS for report in reports}) > 1:
        kinds = set(map(name_of, reports))
        message = f"The results are of kinds with different columns: {', '.join(sorted(kinds))}."
        raise UsageError("mixed_kinds", message, "Give --csv one kind at a time.")
    write_csv(reports, sys.stdout)
    if failed := sum(not report.ok for report in reports):
        _warn(f"{failed} of the runs failed. The rows hold only what was measured until then.")
    if bare := sum(map(_lacks_singletons, reports)):
        _warn(f"{bare} of the results have no rows, because they were measured without --raw.")


def _lacks_singletons(report: Any) -> bool:
    needs_raw = kind_of(report).rows_need_raw
    return needs_raw and any(stream.singletons is None for stream in report.streams)
