"""Reads a table in short queries, and steps over the parts of it that are damaged."""

import sqlite3
from collections.abc import Callable, Iterator
from typing import Any

import msgspec

from pathgauge.store.database import is_damage

Row = tuple[Any, ...]
FIRST_KEY, LAST_KEY = -(2**62), 2**62
_PAGE_ROWS = 500
# Each step into damage is this much longer than the last. Few good rows are then missed behind it,
# and about 200 steps cross all keys.
_STEP_GROWTH = 1.25


def _page(db: sqlite3.Connection, query: str, values: Row, row_type: Any) -> list[Row] | None:
    try:
        return msgspec.convert(db.execute(query, values).fetchall(), list[row_type])
    except msgspec.ValidationError:
        return None
    except (sqlite3.DatabaseError, UnicodeDecodeError) as error:
        if is_damage(error) or "no such" in str(error):
            return None
        raise


def walk(
    db: sqlite3.Connection,
    select: str,
    key: tuple[str, ...],
    row_type: Any,
    on_damage: Callable[[], None],
    first: int = FIRST_KEY,
    end: int = LAST_KEY,
    *,
    has_checksums: bool = True,
) -> Iterator[Row]:
    """`select` starts with the columns of `key`. The first is an integer from `first` to `end`.

    The row just behind damage may be cut in two, so without a checksum it is left out.
    """
    after: Row = (first,)
    limit, step, is_behind_damage = _PAGE_ROWS, 1.0, False
    while after[0] < end:
        is_exact = len(after) == len(key) and step == 0
        start = f"({', '.join(key[: len(after)])}) {'>' if is_exact else '>='}"
        query = f"""{select} WHERE {start} ({", ".join("?" * len(after))}) AND {key[0]} < {end}
            ORDER BY {", ".join(key)} LIMIT {limit}"""
        rows = _page(db, query, after, row_type)
        if rows == []:
            return
        if rows and (rows[-1][: len(key)] > after if is_exact else rows[-1][0] >= after[0]):
            yield from rows[1:] if is_behind_damage and not has_checksums else rows
            is_behind_damage = False
            after, limit, step = rows[-1][: len(key)], min(2 * limit, _PAGE_ROWS), 0
            continue
        on_damage()
        if limit == 1:
            step, is_behind_damage = max(1, step * _STEP_GROWTH), True
            after = (after[0] + int(step),)
        limit = 1
