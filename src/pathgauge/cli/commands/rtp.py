import os
from typing import Any

import click
from click import option

from pathgauge import MeasurementError, Report, analyze_rtp
from pathgauge.cli import common
from pathgauge.cli.presenting import Presenter, output_options
from pathgauge.cli.values import SECONDS


@click.command("rtp", cls=common.Command)
@click.argument("file")
@option(
    "--jitter-buffer", "jitter_buffer_s", type=SECONDS, help="Its fixed delay.  [default: 60ms]"
)
@option("--gmin", type=int, metavar="N", help="This many packets end a burst.  [default: 3]")
@option(
    "--clock-rate",
    "clock_rate_hz",
    type=int,
    metavar="HZ",
    help="Of dynamic payload types.  [default: inferred]",
)
@option("--port", type=int, metavar="N", help="Read only this UDP port, and the next for RTCP.")
@output_options
def command(file: str, **options: Any) -> int:
    """Count burst discards (RFC 7003) for each RTP stream in a capture.

    A packet is discarded if it comes too late or too early for a fixed jitter buffer. FILE is pcap
    or pcapng, gzipped or not, and is best captured at the receiver. Any RTCP-XR discard reports in
    it are shown too.

    \b
    Example:
      tcpdump -i eth0 -w call.pcap udp
      pathgauge rtp call.pcap --jitter-buffer 40ms
    """
    presenter = Presenter(options)
    # A pipe can block for ever, where only the signal's default action ends the wait.
    stop = common.stop_on_signals() if os.path.isfile(file) else None  # noqa: PTH113
    try:
        report: Report = analyze_rtp(file, **options, stop=stop)
    except MeasurementError as error:
        report = error.report
    return presenter.finish(report)
