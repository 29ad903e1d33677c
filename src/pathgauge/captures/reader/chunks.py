"""A file's bytes in large chunks, unpacked if it is compressed. It need not be able to seek."""

import io
import sys
from collections.abc import Iterator
from typing import Any, Protocol

from pathgauge.captures.reader.records import Damaged

CHUNK_BYTES = 1 << 21  # large enough that Python's work for each chunk does not count


class Readable(Protocol):
    def read(self, size_bytes: int, /) -> bytes | None: ...


class _Rewound(io.RawIOBase):
    """A file, after the bytes that were already read from it."""

    def __init__(self, start: bytes, file: Readable) -> None:
        self._start, self._file = start, file

    def readable(self) -> bool:
        return True

    def read(self, size_bytes: int = -1, /) -> bytes:
        data, self._start = self._start[:size_bytes], self._start[size_bytes:]
        return data or self._file.read(size_bytes) or b""


def _unpacker(start: bytes, file: Any) -> tuple[str, io.BufferedIOBase, type[Exception]] | None:
    """The format's name, a reader, and the error that it raises for corrupt data."""
    if start.startswith(b"\x1f\x8b"):
        import gzip
        import zlib

        return "gzip", gzip.GzipFile(fileobj=file, mode="rb"), zlib.error
    if start == b"\x28\xb5\x2f\xfd" or start.endswith(b"\x2a\x4d\x18"):  # or a skippable frame
        if sys.version_info >= (3, 14):
            from compression import zstd
        else:
            from backports import zstd

        return "Zstandard", zstd.ZstdFile(file), zstd.ZstdError
    if start == b"\xfd7zX":
        import lzma

        return "xz", lzma.LZMAFile(file), lzma.LZMAError
    if start.startswith(b"BZh"):
        import bz2

        return "bzip2", bz2.BZ2File(file), ValueError
    return None


def read_chunks(file: Readable) -> Iterator[bytes]:
    """Raises EOFError or Damaged after the last bytes that a cut or corrupt archive gives."""
    start = b""
    while len(start) < 4 and (more := file.read(4 - len(start))):
        start += more
    source = _Rewound(start, file)
    name, unpacker, corrupt = _unpacker(start, source) or ("", None, OSError)
    read = unpacker.read1 if unpacker else source.read
    parts: list[bytes] = []
    size_bytes = 0
    try:
        while part := read(CHUNK_BYTES):
            parts.append(part)
            size_bytes += len(part)
            if size_bytes >= CHUNK_BYTES:
                yield b"".join(parts)
                parts, size_bytes = [], 0
    except (EOFError, OSError, corrupt) as error:
        yield b"".join(parts)
        if isinstance(error, EOFError) or getattr(error, "errno", None) or not unpacker:
            raise
        raise Damaged(f"its {name} data is corrupt") from None
    yield b"".join(parts)
