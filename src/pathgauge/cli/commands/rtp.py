import os
from typing import Any

import click

from pathgauge import MeasurementError, Report, analyze_rtp
from pathgauge.cli import common
from pathgauge.cli import options as flags
from pathgauge.cli.options import Flag, declare
from pathgauge.cli.presenting import Presenter
from pathgauge.cli.values import SECONDS

_RECEIVER = {
    Flag("--jitter-buffer", SECONDS, "jitter_buffer_s"): "Model a jitter buffer that delays "
    "packets by this long.",
    Flag("--gmin N", int): "End a burst after this many packets without a discard.",
    Flag("--clock-rate HZ", int, "clock_rate_hz"): "Use this clock rate for dynamic payload "
    "types, in place of inferring it.",
    Flag("--port N", int): "Read only this UDP port, and the next one for RTCP.",
}


@declare("rtp", {"The streams and their receiver": _RECEIVER, "Output": flags.OUTPUT}, analyze_rtp)
@click.argument("file")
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
