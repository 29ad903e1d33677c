"""What the benchmarks share: a command line, tables with targets, and their way to the page."""

import argparse
import statistics
import sys
from datetime import UTC, datetime
from pathlib import Path

from benchmarks.page import PAGE, section_text, table_line, this_machine, write_section
from tests.rigs.lab import why_no_lab

MISSING = "missing"  # the cell of a figure that could not be measured
options = argparse.Namespace()  # the command line, once `main` has read it
_tables = []  # of the section that is running


def row(*cells):
    _tables[-1].append(cells)
    print(table_line(cells), flush=True)


def heading(*cells):
    _tables.append([cells])
    print(f"\n{table_line(cells)}\n{table_line(['---'] * len(cells))}", flush=True)


def spread(values, digits=2):
    """The median, with the least and the greatest."""
    if not values:
        return MISSING
    low, middle, high = min(values), statistics.median(values), max(values)
    return f"{middle:.{digits}f} ({low:.{digits}f} to {high:.{digits}f})"


def error_percent(measured, true):
    return 100 * (measured / true - 1)


class Targets:
    def __init__(self):
        self.missed = 0

    def __call__(self, held):
        """`held` is None where a missing peer leaves nothing to compare with."""
        self.missed += held is False
        return {True: "met", False: "MISSED", None: "peer missing"}[held]


def _why_partial(usual_rounds):
    """Why the tables of the section that just ran cannot stand for the whole benchmark."""
    if options.rounds < usual_rounds:
        return f"it ran fewer than {usual_rounds} rounds"
    has_gap = any(MISSING in cells for table in _tables for cells in table)
    if has_gap or any(len(table) == 1 for table in _tables):
        return "a peer or an input is missing"
    return None


def _command(module, section, usual_rounds, folders):
    words = ["python -m", f"benchmarks.{module}", section.__name__]
    if options.rounds != usual_rounds:
        words.append(f"--rounds {options.rounds}")
    words += [f"--{name} DIR" for name in folders if getattr(options, name)]
    return " ".join(words)


def main(description, sections, rounds, needs_lab=True, **folders):
    """Run the sections, and write each to the page. Exits 1 if a target was missed.

    A section is a function that takes the number of rounds and a Targets, and calls `heading` and
    `row`. Its docstring gives its title and its method. `folders` has the help of further options.
    """
    parser = argparse.ArgumentParser(description=description)
    by_name = {section.__name__: section for section in sections}
    parser.add_argument("sections", nargs="*", help=f"some of: {', '.join(by_name)}")
    parser.add_argument(
        "--rounds", type=int, default=rounds, help=f"with fewer than {rounds}, nothing is written"
    )
    parser.add_argument("--page", type=Path, default=PAGE, help="write to this page instead")
    for name, help_text in folders.items():
        parser.add_argument(f"--{name}", metavar="DIR", help=help_text)
    parser.parse_args(namespace=options)
    if unknown := set(options.sections) - set(by_name):
        parser.error(f"no such section: {', '.join(unknown)}")
    if needs_lab and (reason := why_no_lab()):
        sys.exit(reason)
    module, machine, missed = Path(sys.argv[0]).stem, this_machine(), 0
    print(f"{machine}\n{options.rounds} round(s); figures are the median (least to greatest)")
    for name in options.sections or by_name:
        section, targets = by_name[name], Targets()
        _tables.clear()
        section(options.rounds, targets)
        missed += targets.missed
        if reason := _why_partial(rounds):
            print(f"\n`{name}` was not written to {options.page.name}, because {reason}.")
            continue
        command, day = _command(module, section, rounds, folders), datetime.now(UTC).date()
        remark = "**This run failed one of the benchmark's checks.**" if targets.missed else ""
        text = section_text(section, _tables, command, machine, day, remark)
        write_section(options.page, f"{module}.{name}", text)
    sys.exit(1 if missed else 0)
