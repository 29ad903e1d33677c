"""udpst's command line, read and checked. No error quotes text, which could be a stray key."""

import getopt
import re
from dataclasses import dataclass, field
from typing import Literal, NoReturn

from pathgauge.base.errors import UsageError
from pathgauge.host.addresses import split_target
from pathgauge.keys.key_file import c_integer
from pathgauge.metrics.capacity.settings import Algorithm, Direction
from pathgauge.protocols.udpstp.messages import CONTROL_PORT

# These are udpst's own limits.
LAST_INDEX = 1152
MAX_CONNECTIONS = 24
MAX_DURATION_S = 3600
_MAX_KEY_BYTES = 64

_GRAMMAR = "ud46x1evsjTDXSroRnM?" + "".join(f"{each}:" for each in "CfOBiayKmGItPpAbLUFchqElkZ")
_CLIENT_ONLY, _SERVER_ONLY = "CfioRyPALUFchqEMZ", "x1Glk"
_REFUSED = {
    "G": "`pathgauge serve --json` logs every test, refusal and drop as a line of JSON.",
    "n": "A datagram that this host could not send is never counted as the path's loss. "
    "`pathgauge test --json` reports those apart, as sender_shortfall_ratio.",
}
_SWITCHES = {
    "x": "daemon",
    "1": "one_test",
    "e": "shows_send_errors",
    "v": "verbose",
    "s": "summary_only",
    "j": "no_jumbo",
    "T": "traditional_mtu",
    "D": "debug",
    "X": "random_payload",
    "S": "shows_rates",
    "r": "shows_loss_ratio",
    "o": "one_way_delay",
    "R": "count_reordering",
    "M": "maximum_by_interface",
}
_TEXTS = {"K": "key_file", "E": "interface", "l": "log_file"}
_NUMBERS = {
    "p": ("port", 1, 65_535),
    "y": ("key_id", 0, 255),
    "t": ("duration_s", 5, MAX_DURATION_S),
    "P": ("sub_interval_ms", 100, 10_000),
    "b": ("buffer_bytes", 0, 16_777_216),
    "L": ("low_delay_ms", 1, 10_000),
    "U": ("upper_delay_ms", 1, 10_000),
    "F": ("feedback_interval_ms", 5, 250),
    "c": ("bad_reports", 1, 65_535),
    "h": ("fast_step_rows", 1, 255),
    "q": ("sequence_errors", 0, 65_535),
    "k": ("log_kilobytes", 10, 1_000_000),
    "Z": ("ce_threshold", 1, 255),
}


@dataclass(kw_only=True)
class Flags:
    direction: Direction | None  # None for a server
    duration_s: int
    marking: int
    wants_usage: bool = False
    hosts: list[tuple[str, int]] = field(default_factory=list)
    ip_version: Literal[4, 6] | None = None
    port: int = CONTROL_PORT
    key: str | None = field(default=None, repr=False)
    key_file: str | None = None
    key_id: int = 0
    min_connections: int = 1
    connections: int = 1
    bandwidth_mbps: int = 0
    buffer_bytes: int | None = None
    no_jumbo: bool = False
    traditional_mtu: bool = False
    random_payload: bool = False
    index: int | None = None
    index_is_start: bool = False
    algorithm: Algorithm = "b"
    sub_interval_ms: int = 1000
    feedback_interval_ms: int = 50
    low_delay_ms: int = 30
    upper_delay_ms: int = 90
    one_way_delay: bool = False
    sequence_errors: int = 10
    count_reordering: bool = False
    bad_reports: int = 3
    fast_step_rows: int = 10
    ce_threshold: int = 0
    first_mode_count: int = 0
    holds_first_mode: bool = False
    interface: str | None = None
    maximum_by_interface: bool = False
    export_name: str | None = None
    exports_all: bool = False
    json_format: str | None = None
    summary_only: bool = False
    shows_loss_ratio: bool = False
    shows_send_errors: bool = False
    shows_rates: bool = False
    verbose: bool = False
    debug: bool = False
    daemon: bool = False
    one_test: bool = False
    log_file: str | None = None
    log_kilobytes: int = 1000


def _refuse(message: str, hint: str = "See `pathgauge udpst --help`.") -> NoReturn:
    raise UsageError("usage", message, hint)


def _number(letter: str, text: str, least: int, most: int) -> int:
    if not re.fullmatch(r"\s*\+?[0-9]{1,9}\s*", text) or not least <= int(text) <= most:
        _refuse(f"-{letter} has a wrong value.", f"Give a whole number from {least} to {most}.")
    return int(text)


def _octet(text: str) -> int:
    if (value := c_integer(text)) is None or value > 255:
        _refuse("-m has a wrong value.", "Give 0 to 255, or 0x00 to 0xff.")
    return value


def _choice(letter: str, text: str, choices: tuple[str, ...]) -> str:
    if text.lower() not in choices:
        _refuse(f"-{letter} has a wrong value.", f"Give one of: {', '.join(choices)}.")
    return text.lower()


def _take_connections(flags: Flags, text: str) -> None:
    least, has_most, most = text.partition("-")
    flags.min_connections = _number("C", least, 1, MAX_CONNECTIONS)
    flags.connections = max(flags.min_connections, len(flags.hosts))
    if has_most:
        flags.connections = _number("C", most, flags.connections, MAX_CONNECTIONS)


def _take(flags: Flags, letter: str, text: str) -> None:
    if letter in _SWITCHES:
        setattr(flags, _SWITCHES[letter], True)
    elif letter in _TEXTS:
        setattr(flags, _TEXTS[letter], text)
    elif letter in _NUMBERS:
        name, least, most = _NUMBERS[letter]
        setattr(flags, name, _number(letter, text, least, most))
    match letter:
        case "4" | "6":
            flags.ip_version = 4 if letter == "4" else 6
        case "a":
            if len(text.encode(errors="replace")) > _MAX_KEY_BYTES:
                _refuse("The key of -a is too long.", f"Keep it to {_MAX_KEY_BYTES} bytes.")
            flags.key = text or None
        case "A":
            flags.algorithm = "c" if _choice(letter, text, ("b", "c")) == "c" else "b"
        case "B":
            flags.bandwidth_mbps = _number(letter, text, 0, 32_767 if flags.direction else 100_000)
        case "C":
            _take_connections(flags, text)
        case "f":
            flags.json_format = _choice(letter, text, ("json", "jsonb", "jsonf"))
        case "i":
            flags.first_mode_count = _number(letter, text.removeprefix("-"), 1, 35_999)
            flags.holds_first_mode = text.startswith("-")
        case "I":
            flags.index = _number(letter, text.removeprefix("@"), 0, LAST_INDEX)
            flags.index_is_start = text.startswith("@")
        case "m":
            flags.marking = _octet(text)
        case "O":
            flags.export_name, flags.exports_all = text.removeprefix("+"), text.startswith("+")


def _check_letter(letter: str, is_client: bool) -> None:
    if letter in _REFUSED:
        _refuse(f"-{letter} is not supported.", _REFUSED[letter])
    if is_client and letter in _SERVER_ONLY:
        _refuse(f"-{letter} is for a server.", "Leave it out, or leave out -u and -d.")
    if not is_client and letter in _CLIENT_ONLY:
        _refuse(f"-{letter} is for a client.", "Leave it out, or add -u or -d and a server.")


def _check_together(flags: Flags) -> None:
    period_ms, feedback_ms = flags.sub_interval_ms, flags.feedback_interval_ms
    count = flags.duration_s * 1000 // period_ms
    has_key = flags.key is not None or flags.key_file is not None
    for is_wrong, message, hint in (
        (flags.log_file is not None and not flags.daemon, "-l needs -x.", "Add -x."),
        (flags.debug and not flags.verbose, "-D needs -v.", "Add -v."),
        (flags.verbose and flags.json_format, "-v cannot go with -f.", "Give only one."),
        (not count, "-P is longer than the test.", "Lower -P, or raise -t."),
        (
            period_ms < 2 * feedback_ms or period_ms % feedback_ms,
            "-P must be two or more whole feedback intervals.",
            "Change -P or -F.",
        ),
        (flags.low_delay_ms > flags.upper_delay_ms, "-L is above -U.", "Lower -L, or raise -U."),
        (flags.first_mode_count >= count, "-i leaves no second mode.", f"Keep it under {count}."),
        (flags.maximum_by_interface and not flags.interface, "-M needs -E.", "Name an interface."),
        (
            flags.direction and flags.key and flags.key_file is not None,
            "-a cannot go with -K on a client.",
            "Give only one.",
        ),
        (flags.key_id and not has_key, "-y needs a key.", "Add -a or -K."),
        (
            flags.ce_threshold and flags.marking & 3 not in (1, 2),
            "-Z needs load that routers may mark.",
            "Add -m 1 for ECT(1), or -m 2 for ECT(0).",
        ),
        (
            flags.direction == "up" and flags.export_name is not None,
            "-O exports received load, and with -u a client receives none.",
            "Give -O to the server.",
        ),
    ):
        if is_wrong:
            _refuse(message, hint)


def _split(arguments: list[str]) -> tuple[list[tuple[str, str]], list[str]]:
    try:
        pairs, hosts = getopt.gnu_getopt(arguments, _GRAMMAR)
    except getopt.GetoptError as error:
        if "requires" in error.msg:
            _refuse(f"-{error.opt} needs a value.")
        if error.msg.startswith("option --"):
            _refuse("udpst has no long options.")
        _refuse(f"There is no flag -{error.opt}.")
    return [(flag[1], text) for flag, text in pairs], hosts


def _target(text: str, port: int) -> tuple[str, int]:
    try:
        return split_target(text, port)
    except UsageError as error:
        _refuse("A server's name or port is malformed.", error.hint)


def parse(arguments: list[str]) -> Flags:
    pairs, hosts = _split(arguments)
    given = dict(pairs)
    if "u" in given and "d" in given:
        _refuse("-u and -d exclude each other.", "Give only one.")
    if "u" in given or "d" in given:
        flags = Flags(direction="up" if "u" in given else "down", duration_s=10, marking=0)
    else:
        flags = Flags(direction=None, duration_s=MAX_DURATION_S, marking=255)
    if "?" in given:
        flags.wants_usage = True
        return flags
    if flags.direction and not 0 < len(hosts) <= MAX_CONNECTIONS:
        _refuse(f"A client needs 1 to {MAX_CONNECTIONS} servers.", "Name them after the flags.")
    if not flags.direction and len(hosts) > 1:
        _refuse("A server listens on one address.", "Give one or none; for a client, add -u or -d.")
    if "p" in given:
        _take(flags, "p", given["p"])
    flags.hosts = [_target(host, flags.port) for host in hosts]
    for letter, text in pairs:
        _check_letter(letter, flags.direction is not None)
        _take(flags, letter, text)
    if flags.connections == 1:
        flags.min_connections = flags.connections = max(1, len(hosts))
    _check_together(flags)
    return flags
