from typing import Any

import click

from pathgauge import measure_dns
from pathgauge.cli import options as flags
from pathgauge.cli.options import Flag, declare
from pathgauge.cli.presenting import Presenter

_QUERY = {
    Flag("--server ADDR[:PORT]", str): "Ask this resolver, in place of the system's own.",
    Flag("--type TYPE", str): "Ask for records of this type.",
    Flag("--source-port N", int): "Send from this port. The registry entries require port 53.",
}
_OPTIONS = {
    "What to measure": _QUERY | flags.PROBE_RUN,
    "Output": flags.OUTPUT,
    "Route": flags.ROUTE,
    flags.PROBE_PACKETS_HEADING: flags.PROBE_PACKETS,
}


@declare("dns", _OPTIONS, measure_dns, "--server --type --duration --watch --json --output")
@click.argument("name")
def command(name: str, **options: Any) -> int:
    """Measure a resolver's response time and loss (RFC 8912 §6) for one name.

    The queries leave at random times. An answer with an error code is timed and counted under that
    code. Only a query without any answer is a loss.

    \b
    Example:
      pathgauge dns example.org --server 192.0.2.53 --duration 1m
    """
    presenter = Presenter(options)
    presenter.take_probe_options(options)
    flags.take_ip_version(options)
    return presenter.run(measure_dns, name, **options)
