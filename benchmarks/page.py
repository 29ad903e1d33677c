"""The page of figures, docs/benchmarks.md, in which each benchmark owns its sections."""

import inspect
import os
import platform
import re
from pathlib import Path

PAGE = Path(__file__).parents[1] / "docs/benchmarks.md"
CHECK_COLUMN = "Target"  # it is for whoever runs the benchmark, and stays off the page


def this_machine():
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    processor = model[1] if model else platform.machine()
    linux = ".".join(platform.release().split(".")[:2])
    cores = len(os.sched_getaffinity(0))
    return f"{cores} cores, {processor}, Linux {linux}, Python {platform.python_version()}"


def table_line(cells):
    return "| " + " | ".join(map(str, cells)) + " |"


def _table_text(table):
    header, *rows = table
    shown = [at for at, name in enumerate(header) if name != CHECK_COLUMN]
    lines = (header, ["---"] * len(header), *rows)
    return "\n".join(table_line(cells[at] for at in shown) for cells in lines)


def section_text(section, tables, command, machine, day, remark=""):
    """The first line of the function's docstring is the title, and the rest is the method.

    Each table is a list of rows, and its first row is the header.
    """
    title, _, method = inspect.getdoc(section).partition("\n\n")
    source = f"Measured on {day} with `{command}`. Machine: {machine}. {remark}".strip()
    parts = [f"## {title.removesuffix('.')}", method, *map(_table_text, tables), source]
    return "\n\n".join(part for part in parts if part)


def write_section(page, key, text):
    """Replace the section with this key, or add it at the end. The rest of the page stays."""
    start, end = f"<!-- {key} -->\n", f"<!-- end of {key} -->\n"
    old = page.read_text("utf-8") if page.exists() else ""
    before, found, rest = old.partition(start)
    if not found:
        before, rest = old + "\n", end
    if end not in rest:
        raise ValueError(f"{page} lacks the line {end.strip()}. Restore it from git.")
    page.write_text(f"{before}{start}{text}\n\n{end}{rest.partition(end)[2]}", "utf-8")
