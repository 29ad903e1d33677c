from typing import Any

import click

from pathgauge import analyze_tcp
from pathgauge.cli import options as flags
from pathgauge.cli.capture_input import analyze
from pathgauge.cli.options import Flag, declare

_CONNECTIONS = {Flag("--port N", int): "Read only the connections that have this TCP port."}


@declare("tcp", {"The connections": _CONNECTIONS, "Output": flags.OUTPUT}, analyze_tcp)
@click.argument("file")
def command(file: str, **options: Any) -> int:
    """Find the round trip and the loss of each TCP connection in a capture.

    Both are split at the capture point, which shows whose network causes them. The worst
    connections come first. FILE is pcap or pcapng, compressed or not, or - for a pipe. It must
    have both directions.

    \b
    Example:
      tcpdump -i eth0 -s 128 -w web.pcap tcp
      pathgauge tcp web.pcap
    """
    return analyze(analyze_tcp, file, options)
