"""What a path does to DSCP, ECN and large packets, as a table and its notes."""

from collections.abc import Iterator

from pathgauge.metrics.trace.results import MarkCheck, Marks, PathMtu
from pathgauge.output import words

_WAYS = ("up", "down")
_NOT_CHECKED = "not checked"


def _outcome(check: MarkCheck) -> str:
    if check.outcome == "changed" and check.changed_to:
        return f"changed to {check.changed_to}"
    return check.outcome.replace("_", " ")


def _size(mtu: PathMtu) -> str:
    if mtu.mtu_bytes is None:
        return _NOT_CHECKED
    size = f"{'at least ' if mtu.at_least else ''}{mtu.mtu_bytes} bytes"
    return f"{size}, black hole" if mtu.black_hole else size


def cells(marks: Marks) -> dict[tuple[str, str], str]:
    """Each outcome in words, by mark and direction."""
    found: dict[tuple[str, str], str] = {(e.mark, e.direction): _outcome(e) for e in marks.checks}
    return found | {("MTU", each.direction): _size(each) for each in marks.mtus}


def rows(marks: Marks) -> list[list[str]]:
    known = cells(marks)
    names = dict.fromkeys(name for name, _ in known)
    return [[name, *(known.get((name, way), words.MISSING) for way in _WAYS)] for name in names]


def notes(marks: Marks) -> Iterator[tuple[str, str]]:
    """Each reason once, after the checks to which it applies."""
    every = [(e.mark, e.direction, e.outcome == "not_checked", e.reason) for e in marks.checks]
    every += [("MTU", e.direction, e.mtu_bytes is None, e.reason) for e in marks.mtus]
    groups: dict[tuple[bool, str], dict[str, list[str]]] = {}
    for name, way, is_unchecked, reason in every:
        if reason:
            groups.setdefault((is_unchecked, reason), {}).setdefault(name, []).append(way)
    for (is_unchecked, reason), ways in groups.items():
        names = (name if len(each) > 1 else f"{name} {each[0]}" for name, each in ways.items())
        yield _NOT_CHECKED if is_unchecked else "note", f"{', '.join(names)}. {reason}"
