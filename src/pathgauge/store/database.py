"""The SQLite file of a history: its versions, its journal, and how it is opened.

While a monitor runs, the file has a write-ahead log, so that no reader can block it. The log is
emptied into the file after each write, and is given up at the end. The one file thus stays the
whole history.
"""

import os
import re
import sqlite3
from contextlib import suppress
from pathlib import Path, PurePath
from urllib.parse import quote

APPLICATION_ID = int.from_bytes(b"PGau")
_WAL_MARK_AT, _WAL_MARK = 18, 2  # in the file's header
# A write-ahead log needs shared memory, which the hosts that mount these do not have.
_NETWORK_FILE_SYSTEMS = re.compile(r"nfs4?|cifs|smb3|9p|afs|ceph|fuse\.(sshfs|glusterfs|rclone)")

# A file of version N has had the first N of these. Never change one: add another.
MIGRATIONS = [
    """
    CREATE TABLE records (  -- results, outages and postponed tests, as zlib-compressed JSON
        id INTEGER PRIMARY KEY, started_ms INTEGER NOT NULL, kind TEXT NOT NULL,
        document BLOB NOT NULL, UNIQUE (started_ms, kind));
    CREATE TABLE minutes (
        started_ms INTEGER PRIMARY KEY, duration_s REAL NOT NULL, observed_s REAL NOT NULL,
        sent INTEGER NOT NULL, lost INTEGER NOT NULL, slow INTEGER NOT NULL,
        median_ms REAL, max_ms REAL, busy INTEGER NOT NULL);
    CREATE TABLE spending (month TEXT PRIMARY KEY, bytes INTEGER NOT NULL);
    CREATE TABLE settings (name TEXT PRIMARY KEY, value TEXT NOT NULL);
    """,
    # `writer` tells one start of the monitor from another. With a wrong clock, two of them can
    # record the same time. The key's columns come first, or SQLite 3.40 sees damage where none is.
    """
    ALTER TABLE records RENAME TO old_records;
    CREATE TABLE records (  -- results, and all records but minutes, as zlib-compressed JSON
        id INTEGER PRIMARY KEY, started_ms INTEGER NOT NULL, kind TEXT NOT NULL,
        document BLOB NOT NULL, writer INTEGER NOT NULL, UNIQUE (started_ms, kind, writer));
    INSERT INTO records SELECT *, 0 FROM old_records;
    DROP TABLE old_records;
    ALTER TABLE minutes RENAME TO old_minutes;
    CREATE TABLE minutes (
        started_ms INTEGER NOT NULL, writer INTEGER NOT NULL,
        duration_s REAL NOT NULL, observed_s REAL NOT NULL,
        sent INTEGER NOT NULL, lost INTEGER NOT NULL, slow INTEGER NOT NULL,
        median_ms REAL, max_ms REAL, busy INTEGER NOT NULL, outage_lost INTEGER,
        PRIMARY KEY (started_ms, writer)) WITHOUT ROWID;
    INSERT INTO minutes SELECT started_ms, 0, duration_s, observed_s, sent, lost, slow,
        median_ms, max_ms, busy, NULL FROM old_minutes;
    DROP TABLE old_minutes;
    """,
]


def uri_of(path: PurePath) -> str:
    """SQLite refuses a host's name in a URI, so that of a Windows share goes into the path."""
    text = path.as_posix().removeprefix("//?/UNC").removeprefix("//?/")
    if path.drive.startswith("\\\\?\\UNC"):
        text = f"/{text}"
    return f"file://{'' if text.startswith('/') else '/'}{quote(os.fsencode(text), '/:')}"


def log_files(path: Path) -> list[Path]:
    return [Path(f"{path}-{ending}") for ending in ("wal", "shm")]


def _reading_mode(path: Path) -> str:
    # Even a reader may have to roll back what a killed writer left half done.
    if os.access(path, os.W_OK) and os.access(path.parent, os.W_OK):
        return "mode=rw"
    if not log_files(path)[0].exists():
        with suppress(OSError), path.open("rb") as file:
            # A copy from a running monitor. SQLite would have to make a log in order to read it.
            if file.read(_WAL_MARK_AT + 1)[_WAL_MARK_AT:] == bytes([_WAL_MARK]):
                return "immutable=1"
    return "mode=ro"


def connect(path: Path, create: bool, wait_s: float) -> sqlite3.Connection:
    address = f"{uri_of(path)}?{'mode=rwc' if create else _reading_mode(path)}"
    db = sqlite3.connect(address, wait_s, uri=True, isolation_level=None, check_same_thread=False)
    db.text_factory = lambda text: text.decode(errors="replace")
    db.execute("PRAGMA trusted_schema = OFF")
    db.execute("PRAGMA cell_size_check = ON")
    return db


def is_damage(error: BaseException) -> bool:
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    # SQLite's message about a damaged list of tables quotes its bytes.
    is_garbled = isinstance(error, UnicodeDecodeError)
    return is_garbled or code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


def is_on_network(path: Path) -> bool:
    if path.drive.startswith("\\\\"):  # a mapped drive resolves to this form too
        return True
    with suppress(OSError):
        mounts = [line.split()[1:3] for line in Path("/proc/mounts").read_bytes().splitlines()]
        kinds = {Path(os.fsdecode(at).replace("\\040", " ")): kind.decode() for at, kind in mounts}
        kind = next((kinds[folder] for folder in path.parents if folder in kinds), "")
        return bool(_NETWORK_FILE_SYSTEMS.fullmatch(kind))
    return False


def migrate(db: sqlite3.Connection, version: int) -> None:
    """All or nothing."""
    if scripts := MIGRATIONS[version:]:
        marks = f"PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {len(MIGRATIONS)}"
        with db:
            db.executescript(f"BEGIN IMMEDIATE; {';'.join(scripts)}; {marks}; COMMIT")
