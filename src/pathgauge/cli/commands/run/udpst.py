import click

from pathgauge.base.errors import PathgaugeError
from pathgauge.cli.compat import exit_codes, usage
from pathgauge.cli.compat.flags import parse
from pathgauge.cli.compat.output import udpst_text


class _Verbatim(click.Command):
    """udpst parses its arguments as getopt does, and its -h does not mean help."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.params["arguments"] = args
        return []


@click.command("udpst", cls=_Verbatim)
def command(arguments: list[str]) -> int:
    """Run a client or server with udpst's flags and output. `pathgauge udpst --help` lists them."""
    if arguments[:1] == ["--help"]:
        click.echo(usage.TEXT)
        return exit_codes.SUCCESS
    try:
        flags = parse(arguments)
        if flags.wants_usage:
            click.echo(usage.TEXT)
            return exit_codes.CONFIGURATION
        if flags.shows_rates:
            from pathgauge.cli.compat.rate_table import show_rates as run
        elif flags.direction:
            from pathgauge.cli.compat.client import run_client as run
        else:
            from pathgauge.cli.compat.server import run_server as run
        return run(flags)
    except PathgaugeError as error:
        click.echo(udpst_text.error_line(exit_codes.in_udpst_terms(error.failure)))
        return exit_codes.of_start(error)
