import sys
import time
from collections import deque
from collections.abc import Callable, Iterable
from shutil import copyfileobj
from tempfile import SpooledTemporaryFile
from typing import Any, TextIO, cast

import click

from pathgauge.base.errors import OptionError, UsageError
from pathgauge.base.report import Report
from pathgauge.base.text import printable
from pathgauge.base.zones import UNIVERSAL
from pathgauge.cli import common
from pathgauge.cli import options as flags
from pathgauge.cli.failing import DONE, THRESHOLD_MISSED
from pathgauge.cli.options import PATH, Flag, declare
from pathgauge.cli.periods import period_of
from pathgauge.metrics.evidence.contract import read_contract
from pathgauge.metrics.evidence.line.account import within
from pathgauge.metrics.evidence.line.spans import ALL_TIME, Period
from pathgauge.metrics.evidence.records import Record
from pathgauge.metrics.evidence.results import ContractVerdict
from pathgauge.output import words
from pathgauge.output.document import json_pieces, to_json
from pathgauge.output.evidence.rows import TABLES
from pathgauge.output.evidence.text import summary_lines
from pathgauge.output.kinds import KINDS, kind_of, name_of
from pathgauge.store.evidence import ContractEvidence, zone_for_options
from pathgauge.store.saved import DAMAGED, SavedResults

_CSV_MEMORY_BYTES = 8 << 20  # more rows than this wait on the disk
_FORMATS = {
    "html": "--html",
    "as_csv": "--csv",
    "as_json": "--json",
    "as_jsonl": "--jsonl",
    "verbose": "--verbose",
    "copy": "--copy",
}
_WHAT = {
    Flag(
        "--contract FILE", PATH
    ): "Judge the results against this contract, and exit with 3 if the line falls short.",
    Flag(
        "--kind KIND", click.Choice([*KINDS, *TABLES], case_sensitive=False)
    ): "Show only the results of this kind, such as capacity. With --csv, it may be outage or "
    "bad_spell.",
    Flag("--since TIME", str): "Start at this local time, such as 2026-11 or 2026-11-05T14:30, or "
    "this long ago, such as 7d.",
    Flag("--until TIME", str): "End at this time, or at the end of this day or month.",
    Flag("--exclude FROM..TO...", str): "Leave this period out, and list it. It may be repeated.",
}
_HOW = {
    Flag("--html OUT", PATH): "Write one self-contained web page to this file.",
    Flag("--json", argument="as_json"): "Print the verdict and the outages as one JSON document.",
    Flag("--jsonl", argument="as_jsonl"): "Export every result and record as JSON lines.",
    Flag(
        "--copy FILE", PATH
    ): "Copy a history to this new file. It is safe while the monitor runs.",
}


@declare("report", {"What to show": _WHAT, "Output": _HOW | flags.CSV | flags.VERBOSE})
@click.argument("files", nargs=-1, required=True, type=PATH, metavar="FILE...")
def command(
    files: tuple[str, ...], contract: str | None = None, kind: str | None = None, **options: Any
) -> int:
    """Show saved results again, judge them against a contract, or make a web page of them.

    A FILE is a monitor's history, or what --output, --json or --jsonl wrote; - is standard input.

    \b
    Example:
      pathgauge report results.jsonl --html report.html
      pathgauge report line.db --contract contract.toml --since 2026-11
    """
    chosen = flags.take_one_of(dict.fromkeys(options, True), _FORMATS)
    times = options.get("since"), options.get("until"), options.get("exclude", ())
    has_period = any(each not in (None, ()) for each in times)
    if chosen == "copy":
        return _copy(files, options["copy"], has_period or contract is not None or kind is not None)
    if contract is not None and chosen in ("as_csv", "as_jsonl"):
        raise OptionError("contract", f"has no use with {_FORMATS[chosen]}", "Give only one.")
    if kind in TABLES and chosen != "as_csv":
        raise OptionError("kind", f"can be {kind} only with --csv", "Add --csv.")
    promised = None if contract is None else read_contract(contract)
    period = ALL_TIME
    if has_period:
        period = period_of(*times, zone_for_options(files, promised), time.time())
    is_export = chosen == "as_jsonl" or (chosen == "as_csv" and kind not in TABLES)
    on_record = _exporter(period) if chosen == "as_jsonl" else (lambda _: None)
    saved = SavedResults(files, _warn, on_record if is_export else None)
    evidence = ContractEvidence(saved, promised, period)
    every = evidence.reports_alone() if is_export else evidence
    reports: Iterable[Report] = (each for each in every if kind in (None, name_of(each)))
    if kind in TABLES:
        from pathgauge.output.spreadsheet import write_rows

        deque(reports, maxlen=0)
        write_rows(TABLES[kind](evidence.verdict()), sys.stdout)
        return DONE
    if chosen == "html":
        verdict = _write_page(files, options["html"], reports, evidence)
    elif chosen == "as_csv":
        _print_csv(reports)
        return DONE
    elif chosen == "as_jsonl":
        deque(map(_export, reports), maxlen=0)
        return DONE
    else:
        if promised or chosen == "as_json":
            deque(reports, maxlen=0)
        else:  # a file of JSON is read whole first, so that a refusal comes before any output
            _print_summaries(reports if saved.are_all_histories else list(reports), bool(chosen))
        verdict = _print_verdict(evidence, chosen)
    return THRESHOLD_MISSED if verdict.outcome == "short" else DONE


def _exporter(period: Period) -> Callable[[Record], object]:
    hidden = period.hidden()
    return lambda record: deque(map(_export, within(record, period, hidden)), maxlen=0)


def _copy(files: tuple[str, ...], target: str, has_choice: bool) -> int:
    from pathgauge.store.copies import copy_history

    if has_choice or len(files) > 1 or "-" in (*files, target):
        hint = "Give only the two files: pathgauge report line.db --copy copy.db"
        raise OptionError("copy", "copies one whole history to a file", hint)
    if not copy_history(files[0], target):
        _warn(DAMAGED.format(files[0]))
    return DONE


def _export(record: object) -> None:
    click.echo(to_json(record))


def _print_verdict(evidence: ContractEvidence, chosen: str | None) -> ContractVerdict:
    verdict = evidence.verdict()
    if chosen == "as_json":
        for piece in json_pieces(verdict):
            click.echo(piece, nl=False)
    elif verdict.outcome or verdict.availability is not None:
        evidence.forget()
        if not verdict.outcome:
            click.echo()
        for line in summary_lines(verdict, evidence.zone, bool(chosen)):
            click.echo(printable(line))
    elif verdict.since or verdict.until or verdict.excluded or verdict.misdated:
        click.echo("\n".join(summary_lines(verdict, evidence.zone)))
    elif not evidence.runs and evidence.saved.are_all_histories:
        _warn("The history has no capacity test and no observed time yet.")
    return verdict


def _warn(message: str) -> None:
    click.echo("\n".join(words.paragraph(message, "warning: ")), err=True)


def _write_page(
    files: tuple[str, ...], path: str, reports: Iterable[Report], evidence: ContractEvidence
) -> ContractVerdict:
    common.need_extra("report", "jinja2")
    from pathgauge.output.evidence.page import describe
    from pathgauge.output.page.history import gather
    from pathgauge.output.page.render import render
    from pathgauge.store.page_file import PageFile

    page_file = PageFile(path, files)
    history, verdict, saved = gather(reports), evidence.verdict(), evidence.saved
    zone, part = evidence.stated_zone or UNIVERSAL, None
    if verdict.outcome or verdict.availability is not None or verdict.excluded:
        zone = evidence.zone
        part = describe(verdict, *evidence.to_plot(), zone)
    page_file.write(render(history, saved.skipped, zone, part))
    return verdict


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


def _print_csv(reports: Iterable[Report]) -> None:
    """The rows wait in a temporary file, so that a refusal comes before any output."""
    from pathgauge.output.spreadsheet import write_csv

    columns: dict[str, object] = {}
    failed = bare = 0
    with SpooledTemporaryFile(_CSV_MEMORY_BYTES, "w+", encoding="utf-8", newline="") as rows:
        for index, report in enumerate(reports):
            columns[name_of(report)] = kind_of(report).csv.COLUMNS
            if len(set(columns.values())) > 1:
                kinds = ", ".join(sorted({*columns, *map(name_of, reports)}))
                message = f"The results are of kinds with different columns: {kinds}."
                raise UsageError("mixed_kinds", message, "Choose one with --kind.")
            try:
                write_csv([report], cast("TextIO", rows), with_heading=not index)
            except OSError as error:
                message = f"Cannot keep the rows in a temporary file: {error.strerror}."
                hint = "Set TMPDIR to a folder that has room."
                raise UsageError("cannot_write", message, hint) from None
            failed, bare = failed + (not report.ok), bare + _lacks_singletons(report)
        rows.seek(0)
        copyfileobj(rows, sys.stdout)
        sys.stdout.flush()
    if not columns:
        _warn("The files hold no result that was asked for, so there are no rows.")
    if failed:
        _warn(f"{failed} of the runs failed. The rows hold only what was measured until then.")
    if bare:
        _warn(f"{bare} of the results have no rows, because they were measured without --raw.")


def _lacks_singletons(report: Any) -> bool:
    needs_raw = kind_of(report).rows_need_raw
    return needs_raw and any(stream.singletons is None for stream in report.streams)
