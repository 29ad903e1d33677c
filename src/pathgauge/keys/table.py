"""Shared keys and their table (RFC 9946 §5.4)."""

from dataclasses import dataclass, field
from datetime import datetime

from pathgauge.base.errors import UsageError, check_range

MAX_KEY_ID = 255
MAX_SECRET_BYTES = 1024


def _within(unix_s: int, start: datetime | None, end: datetime | None) -> bool:
    has_started = start is None or start.timestamp() <= unix_s
    return has_started and (end is None or unix_s < end.timestamp())


@dataclass(frozen=True)
class Key:
    """A row of the key table. Its KDF and its algorithm are HMAC-SHA-256, the only ones defined."""

    secret: str = field(repr=False)
    id: int = 0
    name: str = ""
    send_from: datetime | None = None  # a client uses it from and until then
    send_until: datetime | None = None
    accept_from: datetime | None = None  # a server admits new tests from and until then
    accept_until: datetime | None = None
    max_bandwidth_mbps: int | None = None  # in each direction, for all its tests together
    allow_fixed_rate: bool | None = None  # None leaves it to the server's setting

    def __post_init__(self) -> None:
        check_range("id", self.id, 0, MAX_KEY_ID)
        check_range("max_bandwidth_mbps", self.max_bandwidth_mbps, 1, 1_000_000, "Mbit/s")
        if not self.secret.isprintable() or not 0 < len(self.secret.encode()) <= MAX_SECRET_BYTES:
            message = f"A key must be 1 to {MAX_SECRET_BYTES} bytes of printable text."
            raise UsageError("bad_key", message, "`pathgauge keygen` makes one.")

    def may_send(self, unix_s: int) -> bool:
        return _within(unix_s, self.send_from, self.send_until)

    def may_accept(self, unix_s: int) -> bool:
        return _within(unix_s, self.accept_from, self.accept_until)


def key_to_send(keys: list[Key], key_id: int | None, unix_s: int) -> Key:
    """The key with that id; else the one whose send lifetime began last, or the first listed."""
    named = [key for key in keys if key_id in (None, key.id)]
    if not named:
        ids = ", ".join(str(key.id) for key in keys)
        raise UsageError("no_key", f"There is no key with id {key_id}.", f"The ids are: {ids}.")
    usable = [key for key in named if key.may_send(unix_s)]
    if not usable:
        hint = "Add a current key, or check send_from, send_until and this host's clock."
        raise UsageError("no_key", "No key is within its send lifetime.", hint)
    return max(usable, key=lambda key: key.send_from.timestamp() if key.send_from else 0)
