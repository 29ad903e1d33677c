"""The source stays easy to find one's way in."""

from collections import Counter
from pathlib import Path

import pathgauge

MOST_MODULES = 16


def test_no_folder_lists_too_many_modules():
    counts = Counter(path.parent for path in Path(pathgauge.__file__).parent.rglob("*.py"))
    assert {folder: count for folder, count in counts.items() if count > MOST_MODULES} == {}
