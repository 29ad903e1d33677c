"""Copies of a history: one for the user, and one that replaces a damaged file."""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from itertools import count
from pathlib import Path

from pathgauge.base.errors import UsageError
from pathgauge.store.database import log_files
from pathgauge.store.history import History, unsaved_part
from pathgauge.store.writer import HistoryWriter


@contextmanager
def _draft(beside: Path) -> Iterator[HistoryWriter]:
    """An empty history, which is removed unless it has been renamed."""
    path = Path(f"{beside}-draft-{os.getpid()}")
    try:
        with closing(HistoryWriter(path)) as draft:
            yield draft
    finally:
        path.unlink(missing_ok=True)


def copy_history(source: str, target: str) -> bool:
    """Copies the history as it is at one moment. Returns whether it was free of damage."""
    path = Path(target).absolute()
    if any(map(os.path.lexists, (path, log_files(path)[0]))):
        message = f"{target} already exists, or its log does, and is left as it is."
        raise UsageError("cannot_write", message, "Give --copy a new name.")
    try:
        with closing(History(source)) as history, _draft(path) as draft:
            if history.look_for_damage(float("inf")):
                with draft.transaction():
                    draft.take_in(history)
            else:
                history.db.backup(draft.db)
                draft.version = history.version
                draft.give_up_log()
            with unsaved_part(source) as rest:
                if rest:
                    with draft.transaction():
                        draft.take_in(rest, is_copy=False)
            draft.close()
            draft.path.chmod(history.path.stat().st_mode & 0o666 | 0o600)
            draft.path.rename(path)
    except (OSError, sqlite3.Error) as error:
        message = f"Cannot copy {source} to {target}: {error}."
        hint = "Check the folder, its permissions and the free space."
        raise UsageError("cannot_write", message, hint) from None
    return not history.is_damaged


def set_aside(damaged: History) -> Path:
    """Closes it, and puts what can be read of it in its place. Returns its new name."""
    path = damaged.path
    aside = next(p for n in count(1) if not (p := Path(f"{path}-damaged-{n}")).exists())
    with _draft(path) as draft:
        with draft.transaction():
            draft.take_in(damaged)
        draft.close()
        draft.path.chmod(path.stat().st_mode & 0o666)
        damaged.close()
        for old, new in zip([path, *log_files(path)], [aside, *log_files(aside)], strict=True):
            if old.exists():
                old.rename(new)
        draft.path.rename(path)
    return aside
