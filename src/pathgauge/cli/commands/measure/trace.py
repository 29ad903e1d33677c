from typing import Any

import click

from pathgauge import measure_trace
from pathgauge.cli import options as flags
from pathgauge.cli.failing import DONE, INTERRUPTED
from pathgauge.cli.options import Flag, declare
from pathgauge.cli.presenting import Presenter
from pathgauge.cli.values import SECONDS

_TRACE = {
    Flag("--duration", SECONDS, "duration_s"): "Send probes for this long. Without it, the trace "
    "is a quick look, which is too short to rule out loss.",
    Flag("--watch"): "Run until interrupted, and print a summary after each --duration.",
    **flags.HOME_HOPS,
    Flag("--marks"): "Also check whether DSCP and ECN survive the path, and find its MTU.",
    Flag("--dscp 0-63...", int): "Check this DSCP, in place of 46 and 45. Repeat the option for "
    "more. It implies --marks.",
    Flag("-n --no-names"): "Do not look up the names of the hops.",
}
_PROBES = {
    Flag("--udp"): "Probe with UDP. This is the default, and on Linux it needs no privilege.",
    Flag("--icmp"): "Probe with ICMP echo requests, for a target that ignores UDP.",
    Flag("--port N", int): "Send the UDP probes to this port.",
}
_OPTIONS = {
    "What to measure": _TRACE,
    "Probes": _PROBES,
    "Keys (for the target's reflector, if it has one)": flags.CLIENT_KEYS,
    "Output": flags.OUTPUT,
    "Route": flags.ROUTE,
}
_COMMON = "--duration --watch --marks --icmp --home-hops --no-names --json --output"


@declare("trace", _OPTIONS, measure_trace, _COMMON)
@click.argument("host", metavar="HOST[:PORT]")
def command(host: str, **options: Any) -> int:
    """Trace the path to any host, and find the links that lose packets or add delay.

    A link is blamed only if the effect carries on to the later hops. A router that limits its
    answers is never shown as lossy. PORT is that of the host's STAMP reflector, if it has one.

    \b
    Example:
      pathgauge trace server.example
      pathgauge trace server.example --duration 40
    """
    presenter = Presenter(options)
    presenter.take_watch(options, with_progress=True)
    if protocol := flags.take_one_of(options, {"udp": "--udp", "icmp": "--icmp"}):
        options["protocol"] = protocol
    if options.pop("no_names", False):
        options["names"] = False
    flags.take_ip_version(options)
    flags.take_client_key(options)
    code = presenter.run(measure_trace, host, **options)
    return INTERRUPTED if "watch" in options and code == DONE else code
