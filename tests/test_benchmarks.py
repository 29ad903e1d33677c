"""A benchmark replaces only its own section of the page, and only with a whole table."""

import re
import runpy
import sys

import pytest

from benchmarks import harness
from benchmarks.harness import heading, main, row, spread
from benchmarks.page import PAGE


def first(rounds, target):
    """The first title.

    Its method.
    """
    heading("Case", "Rounds", "Target")
    row("one", rounds, target(rounds < 5))


def second(rounds, _):
    """The second title."""
    heading("Case", "Rounds")
    row("two", rounds)


def without_peer(*_):
    """No peer."""
    heading("Case", "Peer")
    row("three", spread([]))


def without_input(*_):
    """No input."""
    heading("Recording", "Error")


@pytest.fixture
def page(tmp_path):
    (path := tmp_path / "page.md").write_text("# Figures\n")
    return path


@pytest.fixture
def run(page, monkeypatch):
    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["benchmarks/toy.py", *arguments, "--page", str(page)])
        monkeypatch.setattr(harness, "this_machine", lambda: "an abacus")
        vars(harness.options).clear()
        sections = [first, second, without_peer, without_input]
        with pytest.raises(SystemExit) as stop:
            main("", sections, rounds=3, needs_lab=False, recordings="")
        return stop.value.code, page.read_text()

    return run


def test_a_section_has_its_method_table_command_and_machine(run):
    code, text = run("first", "--recordings", "private/folder")
    assert code == 0
    assert (
        "## The first title\n\nIts method.\n\n| Case | Rounds |\n| --- | --- |\n| one | 3 |" in text
    )
    assert "`python -m benchmarks.toy first --recordings DIR`. Machine: an abacus." in text
    assert re.search(r"Measured on \d{4}-\d\d-\d\d ", text)


def test_a_section_that_runs_again_replaces_only_itself(run):
    _, before = run()
    _, after = run("first", "--rounds", "4")
    assert "| one | 4 |" in after and "first --rounds 4`" in after and "| one | 3 |" not in after
    assert after.startswith("# Figures\n")
    assert after[after.index("<!-- toy.second") :] == before[before.index("<!-- toy.second") :]


@pytest.mark.parametrize("arguments", [["--rounds", "1"], ["without_peer"], ["without_input"]])
def test_a_partial_run_leaves_the_page_alone(run, capsys, arguments):
    _, before = run("first", "second")
    assert run(*arguments) == (0, before)
    assert "was not written" in capsys.readouterr().out


def test_a_missed_target_shows_on_the_page(run):
    code, text = run("first", "second", "--rounds", "5")
    assert (code, text.count("failed one of")) == (1, 1)


def test_a_page_that_lost_a_marker_is_not_cut_short(run, page):
    damaged = run()[1].replace("<!-- end of toy.first -->\n", "")
    page.write_text(damaged)
    with pytest.raises(ValueError, match="lacks the line"):
        run("first")
    assert page.read_text() == damaged


def test_each_section_of_the_page_has_a_benchmark_with_its_title(monkeypatch):
    titles = {}
    monkeypatch.setattr("shutil.which", lambda name: name)
    for path in PAGE.parents[1].glob("benchmarks/*.py"):

        def note(_, sections, module=path.stem, **__):
            for each in sections:
                titles[f"{module}.{each.__name__}"] = each.__doc__.partition(".\n")[0]

        if "main(" in path.read_text("utf-8") and path.stem not in ("harness", "junk"):
            monkeypatch.setattr(harness, "main", note)
            runpy.run_path(str(path), run_name="__main__")
    on_page = dict(re.findall(r"<!-- (\S+) -->\n## (.+)", PAGE.read_text("utf-8")))
    assert on_page and on_page.items() <= titles.items()
