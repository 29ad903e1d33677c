import secrets
from typing import Any

from msgspec.structs import replace

from pathgauge import CapacityReport, Server, measure_capacity
from pathgauge.cli import options as flags
from pathgauge.cli.options import Flag, declare
from pathgauge.cli.presenting import Presenter
from pathgauge.cli.values import SECONDS
from pathgauge.metrics.capacity.advice import advice_alone

# Near each engine's highest rate on a small host, since algorithm C is slow at such rates.
_START_MBPS = {"native": 10_000, "portable": 500}


_DURATION = {Flag("--duration", SECONDS, "duration_s"): "Run each direction for this long."}


def _measure(host: str, **options: Any) -> CapacityReport:
    """Without the advice's command, since its server ends with this run."""
    report = measure_capacity(host, **options)
    results = [replace(e, advice=advice_alone(e), advised_command=None) for e in report.results]
    return replace(report, results=results)


@declare("selftest", {"What to measure": _DURATION | flags.ENGINE, "Output": flags.OUTPUT})
def command(duration_s: float = 4, **options: Any) -> int:
    """Measure the highest rate that this host itself can test, against a server on loopback.

    This host cannot measure a path that is faster than the result. No packet leaves the host.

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
            _measure,
            server.addresses[0],
            key=key,
            engine=server.engine,
            duration_s=duration_s,
            algorithm="c",
            start_rate_mbps=_START_MBPS[server.engine],
        )
