"""The source stays easy to find one's way in."""

from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import grimp

import pathgauge

SOURCE = Path(pathgauge.__file__).parent
MOST_MODULES = 16
MOST_PACKAGES = 13


def test_no_folder_lists_too_many_modules():
    counts = Counter(path.parent for path in SOURCE.rglob("*.py"))
    assert {folder: count for folder, count in counts.items() if count > MOST_MODULES} == {}


def test_no_module_imports_itself_through_others():
    """Late imports count too, and so do those for type checking."""
    graph = grimp.build_graph("pathgauge", cache_dir=None)
    imports = {each: graph.find_modules_directly_imported_by(each) for each in graph.modules}
    assert len(list(TopologicalSorter(imports).static_order())) > 1  # or CycleError names them


def test_the_top_level_has_few_packages_and_no_loose_modules():
    packages = {path.relative_to(SOURCE).parts[0] for path in SOURCE.glob("*/**/*.py")}
    assert len(packages) <= MOST_PACKAGES, sorted(packages)
    assert {path.stem for path in SOURCE.glob("*.py")} == {"__init__", "__main__", "_version"}
