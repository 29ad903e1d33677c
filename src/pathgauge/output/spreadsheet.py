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


def write_csv(reports: Iterable[Report], file: TextIO, with_heading: bool = True) -> None:
    """The reports must be of kinds that have the same columns."""
    writer = csv.writer(file, lineterminator="\n")
    for index, report in enumerate(reports):
        view = kind_of(report).csv
        if with_heading and not index:
            writer.writerow(view.COLUMNS)
        writer.writerows(map(_cell, row) for row in view.rows(report))
    file.flush()
