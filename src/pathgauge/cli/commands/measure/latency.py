from typing import Any

import click

from pathgauge import measure_latency
from pathgauge.cli import options as flags
from pathgauge.cli.options import Flag, declare
from pathgauge.cli.presenting import Presenter

_METRICS = {
    Flag("--metric ID|NAME...", str, "metrics"): "Measure this entry of `pathgauge registry`. "
    "Repeat the option for more entries.",
    Flag("--icmp"): "Measure the round trip and loss by ICMP echo (ping), which needs no "
    "reflector. These are entries 18 to 21.",
    Flag("--calibrate"): "First measure this host's own timing error, on loopback. "
    "Without a HOST, measure only that.",
}
_PROBES = {
    Flag("--size BYTES", int, "payload_bytes"): "Set the size of each probe's payload.",
    Flag("--count N", int): "Send this many ICMP requests, in place of --duration.",
}
_REFLECTOR = {
    Flag("--stateful/--stateless"): "Say whether the reflector numbers its own replies. "
    "By default, pathgauge finds that out.",
    Flag("--require-session-id"): "Ignore replies that do not carry this run's session id (SSID).",
}
_OPTIONS = {
    "What to measure": _METRICS | flags.PROBE_RUN,
    "Keys": flags.CLIENT_KEYS,
    "Output": flags.OUTPUT,
    "Route": flags.ROUTE | flags.SOURCE_PORT,
    flags.PROBE_PACKETS_HEADING: flags.PROBE_PACKETS | _PROBES,
    "The reflector": flags.TWAMP | _REFLECTOR,
}
_COMMON = "--metric --duration --watch --icmp --twamp --key-file --json --output"


@declare("latency", _OPTIONS, measure_latency, _COMMON)
@click.argument("host", required=False, metavar="HOST[:PORT]")
def command(host: str | None = None, **options: Any) -> int:
    """Measure delay, loss and jitter (RFC 8912) to a STAMP reflector or a TWAMP server.

    If an option changes a value that the registry fixes, the result calls that metric custom.
    For a host without a reflector, such as a home router, pass --icmp.

    \b
    Example:
      pathgauge latency server.example
      pathgauge latency router.example --twamp
      pathgauge latency 192.168.1.1 --icmp
    """
    presenter = Presenter(options)
    presenter.take_probe_options(options)
    flags.take_ip_version(options)
    flags.take_client_key(options)
    return presenter.run(measure_latency, host, **options)
