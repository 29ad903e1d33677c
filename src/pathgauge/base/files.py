"""Writes a record to a file whole, or not at all."""

import io
import os
import stat
from contextlib import suppress


def is_regular(file: io.FileIO) -> bool:
    return stat.S_ISREG(os.fstat(file.fileno()).st_mode)


def take_back(file: io.FileIO, size_bytes: int) -> None:
    """Remove what was just written, unless another writer has added to the file since."""
    with suppress(OSError):
        if size_bytes and is_regular(file) and file.tell() == os.fstat(file.fileno()).st_size:
            file.seek(file.truncate(file.tell() - size_bytes))


def write_whole(file: io.FileIO, record: bytes, durable: bool = False) -> None:
    """With `durable`, the record has reached the disk when this returns."""
    written = 0
    try:
        while written < len(record):
            written += file.write(record[written:])
        if durable and is_regular(file):
            os.fsync(file.fileno())
    except OSError:
        take_back(file, written)
        raise
