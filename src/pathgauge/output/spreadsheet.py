"""Results as CSV, safe to open in a spreadsheet."""

import csv
from collections.abc import Iterable
from datetime import datetime
from typing import TextIO

from pathgauge.base.report import Report
from pathgauge.base.text import printable
from pathgauge.output.kinds import kind_of

_FORMULA_STARTS = tuple("=+-@\uff1d\uff0b\uff0d\uff20")


def _cell(value: object) -> object:
    """A leading apostrophe stops a spreadsheet from running text as a formula."""
    if isinstance(value, datetime):
        return value.isoformat(timespec="microseconds")
    if isinstance(value, float):
        return f"{value:.9f}".rstrip("0").rstrip(".")
    if not isinstance(value, str):
        return value
    # Where the separator is a semicolon, that starts a cell too.
    parts = printable(value).split(";")
    return ";".join(
        f"'{part}" if part.lstrip(' "').startswith(_FORMULA_STARTS) else part for part in parts
    )


def write_rows(rows: Iterable[Iterable[object]], file: TextIO) -> None:
    csv.writer(file, lineterminator="\n").writerows(map(_cell, row) for row in rows)


def write_csv(reports: Iterable[Report], file: TextIO, with_heading: bool = True) -> None:
    """The reports must be of kinds that have the same columns."""
    for index, report in enumerate(reports):
        view = kind_of(report).csv
        if with_heading and not index:
            write_rows([view.COLUMNS], file)
        write_rows(view.rows(report), file)
    file.flush()
