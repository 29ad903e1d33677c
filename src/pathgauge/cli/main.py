"""The `pathgauge` command: finds the subcommand, and turns errors into text and exit codes."""

import errno
import gc
import sys
from importlib import import_module
from typing import NoReturn

import click

from pathgauge._version import VERSION_TEXT, __version__
from pathgauge.cli import streams

_WRITE_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EBADF, errno.EIO)

# Each is the `command` of the module of that name, imported only when it runs.
COMMANDS = {
    "test": "Measure the capacity of the path to a server.",
    "latency": "Measure delay, loss and jitter to a reflector.",
    "dns": "Measure a resolver's response time and loss.",
    "rtp": "Count jitter-buffer discards in a capture of RTP.",
    "serve": "Serve capacity tests.",
    "udpst": "Run a client or server with udpst's flags and output.",
    "reflect": "Answer latency probes.",
    "registry": "List and explain the registered metrics.",
    "keygen": "Make a key for a server and its clients.",
    "selftest": "Measure this host's own ceiling, on loopback.",
    "report": "Show saved results again, or make a web page of them.",
    "exporter": "Measure named targets for Prometheus.",
    "schema": "Print the JSON Schema of results.",
    "completion": "Print a shell's completion script.",
}


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        command: click.Command = import_module(f"pathgauge.cli.commands.{cmd_name}").command
        gc.freeze()  # so that no collection, the one at exit included, walks the modules
        gc.enable()
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(COMMANDS.items()))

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
