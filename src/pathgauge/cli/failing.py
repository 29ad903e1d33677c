"""Errors as text, JSON and exit codes."""

from datetime import UTC, datetime

import click
from msgspec import to_builtins

from pathgauge.base.errors import Failure, OptionError, PathgaugeError, UsageError
from pathgauge.base.report import Report
from pathgauge.output import words
from pathgauge.output.document import result_event, to_json
from pathgauge.output.kinds import KINDS

DONE, FAILED, USAGE, THRESHOLD_MISSED, INTERRUPTED = 0, 1, 2, 3, 130

_KINDS_BY_COMMAND = {"test": "capacity", "selftest": "capacity"}  # others have their kind's name


def print_failure(failure: Failure) -> None:
    lines = words.paragraph(failure.message, "error: ") + words.paragraph(failure.hint, "       ")
    click.echo("\n".join(lines), err=True)


def in_flags(error: OptionError, command: click.Command) -> UsageError:
    """The API's complaint, with the flag in place of the argument's name."""
    flags = {parameter.name: max(parameter.opts, key=len) for parameter in command.params}
    flags = {name: flag if flag[0] == "-" else flag.upper() for name, flag in flags.items()}
    message = f"{flags.get(error.option, error.option)} {error.problem}."
    return UsageError(error.code, message, error.hint)


def explain(error: Exception, arguments: list[str]) -> int:
    """For an error that left no report. With --json, standard output still gets its document."""
    if isinstance(error, click.exceptions.NoArgsIsHelpError):
        error.show()
        return USAGE
    if isinstance(error, click.UsageError):
        path = error.ctx.command_path if error.ctx else "pathgauge"
        error = UsageError(
            "usage", " ".join(error.format_message().split()), f"See `{path} --help`."
        )
    if not isinstance(error, PathgaugeError):
        raise error
    print_failure(error.failure)
    if {"--json", "--jsonl"} & set(arguments):
        report = Report(ok=False, error=error.failure, started_at=datetime.now(UTC))
        name = _KINDS_BY_COMMAND.get(arguments[0], arguments[0])
        figures_field = KINDS[name].figures_field if name in KINDS else "metrics"
        document = to_builtins(report) | {"kind": name, figures_field: []}
        click.echo(to_json(result_event(document) if "--jsonl" in arguments else document))
    return USAGE if isinstance(error, UsageError) else FAILED
