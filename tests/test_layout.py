"""The source stays easy to find one's way in."""

from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import grimp

import pathgauge

MOST_MODULES = 16


def test_no_folder_lists_too_many_modules():
    counts = Counter(path.parent for path in Path(pathgauge.__file__).parent.rglob("*.py"))
    assert {folder: count for folder, count in counts.items() if count > MOST_MODULES} == {}


def test_no_module_imports_itself_through_others():
    """Late imports count too, and so do those for type checking."""
    graph = grimp.build_graph("pathgauge", cache_dir=None)
    imports = {each: graph.find_modules_directly_imported_by(each) for each in graph.modules}
    assert len(list(TopologicalSorter(imports).static_order())) > 1  # or CycleError names them
