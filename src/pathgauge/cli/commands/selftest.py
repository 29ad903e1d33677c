import secrets
from typing import Any

import click

from pathgauge import Server, measure_capacity
from pathgauge.cli import common
from pathgauge.cli.presenting import Presenter, output_options
from pathgauge.cli.values import SECONDS

# Near each engine's ceiling on a small host: the search moves only one row at a time up here.
_START_MBPS = {"native": 10_000, "portable": 500}


@click.command("selftest", cls=common.Command)
@click.option("--duration", "duration_s", type=SECONDS, help="Of each direction.  [default: 4s]")
@common.engine_option
@output_options
def command(duration_s: float = 4, **options: Any) -> int:
    """Measure this host's own ceiling: both directions, against a server on loopback.

    No path can be measured faster than this. Nothing leaves the host.

    \b
    Example:
      pathgauge selftest
    """
    presenter = Presenter(options)
    key = secrets.token_hex(32)
    with Server(
        bind="127.0.0.1", port=0, key=key, allow_fixed_rate=True, max_duration_s=3600, **options
    ) as server:
        return presenter.run(
            measure_capacity,
            server.addresses[0],
            key=key,
            engine=server.engine,
            duration_s=duration_s,
            algorithm="c",
            start_rate_mbps=_START_MBPS[server.engine],
        )
