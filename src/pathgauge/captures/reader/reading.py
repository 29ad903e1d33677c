"""Reads a whole capture for an analysis, and says what it held and what was skipped."""

import os
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from datetime import datetime
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, Protocol

from pathgauge.base.caveats import Caveat, WarningCode, codes_with
from pathgauge.base.errors import Failure, UsageError
from pathgauge.base.units import to_datetime
from pathgauge.captures.reader.chunks import Readable, read_chunks
from pathgauge.captures.reader.records import Damaged, NotACapture, Records, native_scan
from pathgauge.captures.reader.rows import Batch, Content
from pathgauge.captures.reader.walk import MAX_DEPTH

Source = str | os.PathLike[str] | BinaryIO

_INTERRUPTED = Failure("interrupted", "Reading was interrupted.", "Run it again for a full result.")
_CUT_OFF = Caveat(
    "capture_cut_off", "The file ends inside a record. The figures cover what came before it."
)
_PACKERS = {b"PK\3\4": "zip", b"\4\x22\x4d\x18": "LZ4", b"7z\xbc\xaf": "7z"}
_SKIPPED: dict[Content, tuple[WarningCode, str]] = {
    Content.CUT: (
        "snap_length",
        "Frames skipped because they were cut before the end of their headers: {}. Capture with a "
        "snap length of 128, or 256 for tunnels.",
    ),
    Content.UNTIMED: ("untimed_frames", "Frames skipped for having no time: {}."),
    Content.UNKNOWN_LINK: (
        "unknown_link_type",
        "Frames skipped for a link type that pathgauge does not read: {}.",
    ),
    Content.TOO_DEEP: ("nested_too_deep", f"Frames skipped for over {MAX_DEPTH} headers: {{}}."),
}
_NAMES = {
    Content.RTP: "UDP that starts like RTP",
    Content.RTCP: "RTCP",
    Content.UDP: "UDP",
    Content.TCP: "TCP",
    Content.FRAGMENT: "IP fragments",
    Content.OTHER_IP: "ICMP or other IP protocols",
    Content.NOT_IP: "ARP or other frames without IP",
}
_SKIPPED_NAMES = {
    Content.ESP: "encrypted by IPsec",
    Content.ENCRYPTED_WIFI: "encrypted by Wi-Fi",
    Content.TOO_DEEP: "nested too deep",
    Content.MALFORMED: "malformed",
    Content.CUT: "cut by the snap length",
    Content.UNKNOWN_LINK: "of an unknown link type",
    Content.UNTIMED: "without a time",
}
_MAX_NAMED = 8  # streams or connections in one warning


class Stop(Protocol):
    def is_set(self) -> bool: ...


class Capture(NamedTuple):
    name: str
    first_ns: int
    counts: Counter[Content]
    warnings: list[Caveat]
    error: Failure | None

    @property
    def spoiling(self) -> list[WarningCode]:
        """The faults of the capture that can falsify any figure."""
        return codes_with("doubtful", "capture", self.warnings)

    @property
    def started_at(self) -> datetime:
        return to_datetime(self.first_ns)

    def contents(self) -> str:
        """Whole sentences, for a result that found nothing."""
        if not self.counts.total():
            return "The capture holds no frames."
        counts = self.counts.most_common()
        held = ", ".join(f"{_NAMES[kind]} ({count})" for kind, count in counts if kind in _NAMES)
        skipped = [f"{n} {_SKIPPED_NAMES[kind]}" for kind, n in counts if kind in _SKIPPED_NAMES]
        sentences = [f"The capture's frames hold: {held}."] if held else []
        if skipped:
            sentences.append(f"Frames skipped: {', '.join(skipped)}.")
        return " ".join(sentences)


def name_some(noun: str, indexes: list[int]) -> str:
    """The start of a warning about some of a report's streams or connections."""
    more = f" and {len(indexes) - _MAX_NAMED} more" if len(indexes) > _MAX_NAMED else ""
    nouns = f"{noun}s" if len(indexes) > 1 else noun
    return f"In {nouns} {', '.join(map(str, indexes[:_MAX_NAMED]))}{more}"


def read_capture(
    source: Source, wants_tcp: bool, take: Callable[[Batch], None], stop: Stop | None
) -> Capture:
    is_path = isinstance(source, str | os.PathLike)
    given: Any = source if is_path else getattr(source, "name", None)
    # JSON cannot hold a name that is not text.
    name = "-" if isinstance(given, int | None) else os.fsencode(given).decode(errors="replace")
    shown = "The input" if name == "-" else name
    records = Records(wants_tcp, native_scan())
    try:
        with ExitStack() as stack:
            file: Any = stack.enter_context(Path(given).open("rb", 0)) if is_path else source
            warnings = _feed(file, records, take, stop)
    except OSError as error:
        message = f"Cannot read {name}: {error.strerror}."
        raise UsageError("unreadable_file", message, "Check the path and permissions.") from None
    except NotACapture as error:
        raise _not_a_capture(shown, error.args[0]) from None
    except Damaged as error:
        if not records.counts:
            hint = "Capture or copy it again."
            raise UsageError("capture_damaged", f"{shown} is damaged: {error}.", hint) from None
        message = f"Reading stopped early, as the file is damaged: {error}."
        warnings = [Caveat("capture_damaged", message)]
    if set(records.counts) == {Content.UNKNOWN_LINK}:
        message = (
            f"{shown} has link type {records.unknown_link_type}, which pathgauge does not read."
        )
        hint = "Capture on an Ethernet, loopback or raw IP interface, or with `tcpdump -i any`."
        raise UsageError("unknown_link_type", message, hint)
    warnings += _skipped(records)
    failure = _INTERRUPTED if stop and stop.is_set() else None
    return Capture(name, records.first_ns or 0, records.counts, warnings, failure)


def _feed(
    file: Readable, records: Records, take: Callable[[Batch], None], stop: Stop | None
) -> list[Caveat]:
    chunks = read_chunks(file)
    try:
        while not (stop and stop.is_set()) and (chunk := next(chunks, None)) is not None:
            batch = Batch({}, [])
            try:
                records.feed(chunk, batch)
            finally:
                take(batch)
    except EOFError:
        return [_CUT_OFF]
    if stop and stop.is_set():
        return []
    if not records.has_magic:
        raise NotACapture(records.rest)
    return [_CUT_OFF] if records.rest else []


def _not_a_capture(name: str, start: bytes) -> UsageError:
    message = f"{name} is not a pcap or pcapng capture." if start else f"{name} is empty."
    hint = "Give a file written by `tcpdump -w` or Wireshark, compressed or not."
    if start in _PACKERS:
        hint = f"It looks like {_PACKERS[start]} data: unpack it first."
    return UsageError("not_a_capture", message, hint)


def _skipped(records: Records) -> Iterator[Caveat]:
    if count := records.coarse_frames:
        message = f"Packets timed in steps of over 1 ms, which is too coarse for delays: {count}."
        yield Caveat("coarse_timestamps", message)
    for content, (code, message) in _SKIPPED.items():
        if count := records.counts[content]:
            yield Caveat(code, message.format(count))
