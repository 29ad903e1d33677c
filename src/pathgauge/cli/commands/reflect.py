from typing import Any

import click
from click import option

from pathgauge import Reflector
from pathgauge.cli import common
from pathgauge.cli.serving import Log, announce_reflector, serve_until_signalled


@click.command("reflect", cls=common.Command)
@option("--bind", metavar="ADDR", help="Listen on this address.  [default: all]")
@option("--port", type=int, metavar="N", help="[default: 862]")
@option("--interface", metavar="NAME", help="Use this interface alone.")
@common.key_file_option
@option("--no-auth", is_flag=True, help="Use no key, even if PATHGAUGE_KEY is set.")
@option("--allow-open", is_flag=True, help="With a key, answer probes without one too.")
@option("--echo", is_flag=True, help="Return 16-byte probes unchanged, for entry draft-4.")
@option(
    "--max-rate",
    "max_probes_per_s",
    type=int,
    metavar="N",
    help="Probes a second from one source.  [default: 25000]",
)
@common.engine_option
@option("--json", "as_json", is_flag=True, help="Log as JSON lines, to standard output.")
def command(as_json: bool = False, **options: Any) -> None:
    """Answer STAMP and TWAMP-Light probes, for `pathgauge latency` and others.

    With a key it answers only authenticated probes. SIGHUP reloads the key file.

    \b
    Example:
      pathgauge reflect --port 8620
    """
    common.take_client_key(options)
    log = Log(as_json)
    reflector = Reflector(**options, on_event=log.post)
    serve_until_signalled([reflector], log, lambda: announce_reflector(reflector, log))
