"""The one exception family, and how a failure appears in a result."""

from msgspec import Struct


class Failure(Struct, frozen=True):
    """Why a run failed: a stable code, the cause, and the remedy."""

    code: str
    message: str
    hint: str


INTERRUPTED = Failure("interrupted", "The test was interrupted.", "Run it again for a full result.")


def host_failure(error: OSError) -> Failure:
    hint = "Check this host's limits on open files, threads and memory."
    return Failure("host_error", f"This host refused a resource: {error.strerror}.", hint)


class PathgaugeError(Exception):
    """Base of every error that pathgauge raises."""

    def __init__(self, code: str, message: str, hint: str) -> None:
        super().__init__(code, message, hint)
        self.code = code
        self.message = message
        self.hint = hint

    def __str__(self) -> str:
        return f"{self.message} {self.hint}"

    @property
    def failure(self) -> Failure:
        return Failure(self.code, self.message, self.hint)


def as_error(failure: Failure) -> PathgaugeError:
    return PathgaugeError(failure.code, failure.message, failure.hint)


class UsageError(PathgaugeError):
    """The caller's options or files are wrong. Nothing was sent."""


class OptionError(UsageError):
    """One option has a wrong value. `option` is its name in the Python API."""

    def __init__(self, option: str, problem: str, hint: str) -> None:
        super().__init__("bad_option", f"{option} {problem}.", hint)
        self.args = (option, problem, hint)
        self.option = option
        self.problem = problem


def check_range(option: str, value: object, least: float, most: float, unit: str = "") -> None:
    """Raise OptionError unless the value is None or in range, and whole if both bounds are."""
    whole = isinstance(least, int) and isinstance(most, int)
    if value is None:
        return
    if isinstance(value, int | float) and least <= value <= most and not (whole and value % 1):
        return
    kind = "a whole number" if whole else "a number"
    shown = f"{value:g} {unit}".rstrip() if isinstance(value, int | float) else repr(value)
    allowed = f"{least:.10g} to {most:.10g} {unit}".rstrip()
    raise OptionError(option, f"cannot be {shown}", f"Give {kind} from {allowed}.")


def check_choice(option: str, value: object, choices: tuple[object, ...]) -> None:
    if value not in choices:
        allowed = ", ".join(str(choice) for choice in choices if choice is not None)
        raise OptionError(option, f"cannot be {value!r}", f"Give one of: {allowed}.")
