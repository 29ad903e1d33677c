"""The tests and the pages that the docs point to exist."""

import re
import signal
import threading
from pathlib import Path

import pytest

from pathgauge.base.caveats import EFFECTS
from pathgauge.metrics.probes.entries import ENTRIES

ROOT = Path(__file__).parents[1]
PAGES = pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda page: page.name
)


def prose(page):
    return re.sub(r"(?ms)^```.*?^```", "", page.read_text("utf-8"))


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.+)", prose(page))
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.fixture(scope="module")
def defined():
    sources = (path.read_text("utf-8") for path in ROOT.glob("tests/**/test_*.py"))
    return {name for text in sources for name in re.findall(r"(?m)^def (test_\w+)", text)}


@PAGES
def test_every_test_that_a_page_names_exists(page, defined):
    assert set(re.findall(r"`(test_\w+)`", prose(page))) - defined == set()


@PAGES
def test_every_relative_link_resolves(page):
    broken = []
    for link in re.findall(r"\]\((?![a-z]+:)([^)\s]+)\)", prose(page)):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert broken == []


def test_the_page_of_entries_lists_each_one():
    first_cells = re.findall(r"(?m)^\| ([^|]+) \|", prose(ROOT / "docs/latency.md"))
    listed = {word.strip("` ") for cell in first_cells for word in cell.split(",")}
    keys = {re.sub(r"^draft-\d+(?=-(?!p95))", "", entry.key) for entry in ENTRIES}
    assert keys - listed == set()


WARNING_PAGES = {
    "load": ["results", "quality"],
    "probes": ["latency"],
    "trace": ["trace"],
    "capture": ["captures", "rtp", "tcp"],
}


@pytest.mark.parametrize("family", EFFECTS)
def test_the_tables_of_warnings_give_each_code_with_its_effect(family):
    text = "".join(prose(ROOT / f"docs/{name}.md") for name in WARNING_PAGES[family])
    tables = "".join(re.findall(r"(?m)^\| Warning \| Effect \|.*\n((?:\|.*\n)+)", text))
    rows = re.findall(r"(?m)^\| (`[^|]+) \| ([^|]+) \|", tables)
    listed = {(code, effect) for cell, effect in rows for code in re.findall(r"`(\w+)`", cell)}
    assert listed == set(EFFECTS[family].items())


EXAMPLES = re.findall(r"(?ms)^```python\n(.*?)^```", (ROOT / "docs/python.md").read_text("utf-8"))


def case(example):
    """What limits a real test depends on how busy the machine is."""
    return pytest.param(example, marks=[pytest.mark.timed] if "limited_by" in example else [])


@pytest.mark.parametrize("example", [case(each) for each in EXAMPLES], ids=range(len(EXAMPLES)))
def test_the_examples_run_and_leave_nothing_behind(example):
    def held():
        handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
        return len(list(Path("/proc/self/fd").iterdir())), threading.active_count(), handlers

    before = held()
    exec(example, {})
    assert held() == before
