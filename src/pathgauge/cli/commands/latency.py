from typing import Any

import click
from click import option

from pathgauge import measure_latency
from pathgauge.cli import common
from pathgauge.cli.presenting import Presenter, output_options
from pathgauge.cli.probing import probe_options, take_probe_options


@click.command("latency", cls=common.Command)
@click.argument("host", required=False, metavar="HOST[:PORT]")
@option(
    "--metric",
    "metrics",
    multiple=True,
    metavar="ID|NAME",
    help="From `pathgauge registry`; repeat it for more.  [default: 1, 2 and 3]",
)
@probe_options
@option("--size", "payload_bytes", type=int, metavar="BYTES", help="Of each probe's payload.")
@option("--count", type=int, metavar="N", help="ICMP requests, in place of the duration.")
@common.key_file_option
@option("--key-id", type=int, metavar="N", help="Which key.  [default: the newest valid one]")
@option("--no-auth", is_flag=True, help="Use no key, even if PATHGAUGE_KEY is set.")
@option("--stateful/--stateless", help="Whether the reflector counts.  [default: find out]")
@option("--require-session-id", is_flag=True, help="Ignore replies that do not carry our SSID.")
@option(
    "--calibrate", is_flag=True, help="Measure our own timing error on loopback, first or alone."
)
@output_options
def command(host: str | None = None, **options: Any) -> int:
    """Measure delay, loss and jitter (RFC 8912) to a STAMP or TWAMP-Light reflector.

    An option that changes what an entry fixes makes that metric custom. Entries 18 to 21 use ICMP,
    and need no reflector.

    \b
    Example:
      pathgauge latency server.example
      pathgauge latency server.example --metric 18 --metric 21
    """
    presenter = Presenter(options)
    take_probe_options(options, presenter)
    common.take_client_key(options)
    return presenter.run(measure_latency, host, **options)
