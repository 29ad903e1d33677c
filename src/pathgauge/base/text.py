"""Text that comes from people and peers: reading it as saved, and showing it safely."""

import codecs
from os import PathLike
from pathlib import Path

from pathgauge.base.errors import UsageError


def encoding_of(start: bytes) -> str:
    """The encoding of a file that starts with these bytes."""
    # UTF-32 is checked first, because its little-endian mark begins with that of UTF-16.
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if len(start) >= 2 and start[:2].count(0) == 1:
        return "utf-16-le" if start[0] else "utf-16-be"
    return "utf-8-sig"


def read_text(path: str | PathLike[str], max_bytes: int, code: str) -> str:
    """A file's text with plain line ends, however an editor saved it. Errors never quote it."""
    try:
        with Path(path).open("rb") as file:
            content = file.read(max_bytes + 1)
    except OSError as error:
        message = f"Cannot read {path}: {error.strerror}."
        raise UsageError(code, message, "Check the path and its permissions.") from None
    if len(content) > max_bytes:
        message = f"{path} is larger than the limit of {max_bytes // 1024} KiB."
        raise UsageError(code, message, "Check that this is the right file.")
    try:
        text = content.decode(encoding_of(content))
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        message = f"{path}, line {line}: the text is neither UTF-8 nor UTF-16."
        raise UsageError(code, message, "Save the file as UTF-8.") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def printable(text: str) -> str:
    """Escape control characters, so that the text cannot control a terminal or split a log line."""
    if text.isprintable():
        return text
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def to_ascii(name: str) -> str:
    """A domain name in any script, by IDNA 2008 (RFC 5891) with the mapping of UTS 46.

    Python's own codec is IDNA 2003, which turns straße.test into another domain, strasse.test.
    Raises ValueError for a name that IDNA forbids. Labels such as `_sip` pass as they are.
    """
    if name.isascii():
        return name
    import idna

    labels = idna.uts46_remap(name, std3_rules=False).split(".")
    return ".".join(each if each.isascii() else idna.alabel(each).decode() for each in labels)
