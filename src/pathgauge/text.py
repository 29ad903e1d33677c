"""Text that comes from people and peers: reading it as saved, and showing it safely."""

import codecs
from os import PathLike
from pathlib import Path

from pathgauge.errors import UsageError

# UTF-32 first: its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def encoding_of(start: bytes) -> str:
    """The encoding of a file that starts with these bytes."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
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
    """The text with control characters spelled out, so it cannot steer a terminal or split a log."""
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
