"""The `pathgauge` command: finds the subcommand, and turns errors into text and exit codes."""

import errno
import gc
import sys
from pkgutil import resolve_name
from typing import NoReturn

import click

from pathgauge._version import VERSION_TEXT, __version__
from pathgauge.cli import streams

_WRITE_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EBADF, errno.EIO)

COMMANDS_BY_TASK = {
    "Measure a path": {
        "test": "Measure the capacity of the path to a server.",
        "quality": "Find out why a fast line feels slow: the delay under load.",
        "trace": "Find the link that loses packets or adds delay, on the way to any host.",
        "monitor": "Test on a schedule and record outages, as evidence.",
        "latency": "Measure delay, loss and jitter to a reflector.",
        "dns": "Measure a resolver's response time and loss.",
        "selftest": "Measure the highest rate that this host itself can test.",
    },
    "Read results and captures": {
        "report": "Show saved results, judge a contract, or make a web page.",
        "rtp": "Find the loss, jitter and discards of the calls in a capture.",
        "tcp": "Find where the TCP connections in a capture lose time and packets.",
    },
    "Run a service": {
        "keygen": "Make a key for a server and its clients.",
        "serve": "Serve capacity tests.",
        "reflect": "Answer latency probes.",
        "exporter": "Measure named targets for Prometheus.",
        "udpst": "Run a client or server with udpst's flags and output.",
    },
    "Look something up": {
        "registry": "List and explain the registered metrics.",
        "schema": "Print the JSON Schema of results.",
        "man": "Print the man page.",
        "completion": "Print a shell's completion script.",
    },
}
COMMANDS = [name for commands in COMMANDS_BY_TASK.values() for name in commands]


def load(name: str) -> click.Command:
    """Imported only when it runs. The small commands share one module, and others have their own.

    A task's folder is named after its first word.
    """
    task = next(task for task, commands in COMMANDS_BY_TASK.items() if name in commands)
    folder = task.split()[0].lower()
    place = f"reference:{name}" if folder == "look" else f"{folder}.{name}:command"
    command: click.Command = resolve_name(f"pathgauge.cli.commands.{place}")
    return command


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return COMMANDS

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        command = load(cmd_name) if cmd_name in COMMANDS else None
        gc.freeze()  # so that no collection, the one at exit included, walks the modules
        gc.enable()
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for task, commands in COMMANDS_BY_TASK.items():
            with formatter.section(task):
                formatter.write_dl([(f"{name:<10}", text) for name, text in commands.items()])

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        if args[0] not in COMMANDS and not ctx.resilient_parsing:
            from difflib import get_close_matches

            near = get_close_matches(args[0], COMMANDS, n=1)
            advice = f"Did you mean {near[0]!r}?" if near else f"Commands: {', '.join(COMMANDS)}."
            ctx.fail(f"No such command {args[0]!r}. {advice}")
        return super().resolve_command(ctx, args)


@click.group(cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, message=VERSION_TEXT)
def pathgauge() -> None:
    """Measure what a network path really carries.

    `pathgauge COMMAND -h` shows the common options of a command, and --help shows all of them.

    \b
    Example:
      pathgauge keygen
      pathgauge serve --key-file pathgauge.key        # on one host
      pathgauge test HOST --key-file pathgauge.key    # on another
    """


def run_and_exit() -> NoReturn:
    streams.install()
    try:
        code = _run(sys.argv[1:])
    except streams.ReaderStalledError:
        code = 130
    except OSError as error:
        if not isinstance(error, BrokenPipeError):
            _explain_system_error(error)
        code = 1
    sys.exit(code)


def _explain_system_error(error: OSError) -> None:
    message = f"error: {error}"
    if error.filename is None and error.errno in _WRITE_ERRORS:
        message = (
            f"error: Cannot write the output: {error.strerror}.\n"
            "       Check that standard output is open, and that its disk has free space."
        )
    click.echo(message, err=True)


def _run(arguments: list[str]) -> int:
    try:
        return pathgauge.main(arguments, "pathgauge", standalone_mode=False) or 0
    except OSError:
        raise
    except click.Abort:
        return 130
    except Exception as error:
        from pathgauge.cli.failing import explain

        return explain(error, arguments)
