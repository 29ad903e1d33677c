"""What the benchmarks share: a command line, and tables with targets."""

import argparse
import os
import platform
import re
import statistics
import sys
from pathlib import Path

from tests.rigs.lab import why_no_lab

options = argparse.Namespace()  # the command line, once `main` has read it


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def heading(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))


def spread(values, digits=2):
    """The median, with the least and the greatest."""
    if not values:
        return "missing"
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


def main(description, sections, rounds, **further_options):
    """Each section takes the number of rounds and a Targets. Exits 1 if a target was missed."""
    parser = argparse.ArgumentParser(description=description)
    by_name = {section.__name__: section for section in sections}
    parser.add_argument("sections", nargs="*", help=f"some of: {', '.join(by_name)}")
    parser.add_argument("--rounds", type=int, default=rounds)
    for name, help_text in further_options.items():
        parser.add_argument(f"--{name}", help=help_text)
    arguments = parser.parse_args(namespace=options)
    if unknown := set(arguments.sections) - set(by_name):
        parser.error(f"no such section: {', '.join(unknown)}")
    if reason := why_no_lab():
        sys.exit(reason)
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    cores = len(os.sched_getaffinity(0))
    print(f"{cores} cores, {model[1] if model else platform.machine()}, Linux {platform.release()}")
    print(f"{arguments.rounds} round(s); figures are the median (least to greatest)")
    targets = Targets()
    for name in arguments.sections or by_name:
        by_name[name](arguments.rounds, targets)
    sys.exit(1 if targets.missed else 0)
