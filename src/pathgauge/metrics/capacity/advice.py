"""The command with which a result's advice may end."""

_OPENING, _CLOSING = " Run `", "`."


def with_command(advice: str, command: str) -> str:
    return f"{advice}{_OPENING}{command}{_CLOSING}"


def split_command(advice: str) -> tuple[str, str | None]:
    """The advice without its command, and the command."""
    text, _, rest = advice.partition(_OPENING)
    if rest.startswith("pathgauge test ") and rest.endswith(_CLOSING):
        return text, rest.removesuffix(_CLOSING)
    return advice, None
