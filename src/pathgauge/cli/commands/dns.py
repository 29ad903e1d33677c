from typing import Any

import click
from click import option

from pathgauge import measure_dns
from pathgauge.cli import common
from pathgauge.cli.presenting import Presenter, output_options
from pathgauge.cli.probing import probe_options, take_probe_options


@click.command("dns", cls=common.Command)
@click.argument("name")
@option("--server", metavar="ADDR[:PORT]", help="[default: the system's resolver]")
@option("--type", metavar="TYPE", help="Of the record.  [default: A]")
@option("--source-port", type=int, metavar="N", help="53 keeps the entries.  [default: ephemeral]")
@probe_options
@output_options
def command(name: str, **options: Any) -> int:
    """Measure a resolver's response time and loss (RFC 8912 §6) for one name.

    Queries leave at random, every 0.5 s on average. An answer with an error code is timed and
    counted under that code; only 5 s of silence is a loss.

    \b
    Example:
      pathgauge dns example.org --server 192.0.2.53 --duration 1m
    """
    presenter = Presenter(options)
    take_probe_options(options, presenter)
    return presenter.run(measure_dns, name, **options)
