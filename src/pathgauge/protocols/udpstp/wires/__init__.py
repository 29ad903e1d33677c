"""The wire versions. Each is a Channel, so the state machines see one set of messages."""

from pathgauge.base.errors import OptionError
from pathgauge.metrics.capacity.settings import Wire
from pathgauge.protocols.udpstp.channel import Channel
from pathgauge.protocols.udpstp.wires.draft19 import Draft19Channel
from pathgauge.protocols.udpstp.wires.version11 import Version11Channel

CHANNELS: dict[Wire, type[Channel]] = {
    each.wire: each for each in (Channel, Version11Channel, Draft19Channel)
}


def wire_named(option: str, name: object) -> Wire:
    """RFC 9946 also goes by its protocolVer, 20."""
    for wire in CHANNELS:
        if str(name).lower() == wire or (str(name), wire) == ("20", "rfc9946"):
            return wire
    raise OptionError(option, f"cannot be {name!r}", f"Give one of: {', '.join(CHANNELS)}.")


def check_auth_mode(option: str, auth_mode: int, wire: Wire) -> None:
    channel = CHANNELS[wire]
    if auth_mode not in channel.auth_modes:
        hint = f"The modes of {channel.title} are: {', '.join(map(str, channel.auth_modes))}."
        raise OptionError(option, f"cannot be {auth_mode!r}", f"{hint} Only draft19 has 3.")


def channel_for(request: bytes) -> type[Channel] | None:
    """By a Setup Request's length, which mode 3 does not hide, and then by its version."""
    if len(request) == Draft19Channel.setup_bytes:
        return Draft19Channel
    if len(request) != Channel.setup_bytes:
        return None
    return Version11Channel if request[2:4] == b"\0\x0b" else Channel


def meant_by(ours: Wire, version: int) -> list[Wire]:
    """The possible wires of a server that refuses ours and names that version. Two share number 20."""
    return [wire for wire, each in CHANNELS.items() if wire != ours and each.version == version]
