import re
from typing import Any

import click

from pathgauge import analyze_rtp
from pathgauge.cli import options as flags
from pathgauge.cli.capture_input import analyze
from pathgauge.cli.options import Flag, declare
from pathgauge.cli.values import SECONDS


class _ClockRate(click.ParamType):  # type: ignore[type-arg]
    name = "integer"  # which a rate without a payload type is

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> tuple[int | None, int]:
        if not (found := re.fullmatch(r"\s*(?:([0-9]{1,9})\s*=)?\s*\+?([0-9_]{1,9})\s*", value)):
            self.fail(f"{value[:40]!r} is not like 48000 or 111=48000.", param, ctx)
        return None if found[1] is None else int(found[1]), int(found[2].replace("_", "") or 0)


_RECEIVER = {
    Flag("--jitter-buffer", SECONDS, "jitter_buffer_s"): "Model a jitter buffer that delays "
    "packets by this long.",
    Flag("--gmin N", int): "End a burst after this many packets without a discard.",
    Flag("--clock-rate [TYPE=]HZ...", _ClockRate(), "clock_rate_hz"): "Use this clock rate for "
    "one payload type, or for all dynamic ones. It may be repeated, and outranks the SDP.",
    Flag("--port N", int): "Read only this UDP port, and the next one for RTCP.",
}


@declare("rtp", {"The streams and their receiver": _RECEIVER, "Output": flags.OUTPUT}, analyze_rtp)
@click.argument("file")
def command(file: str, **options: Any) -> int:
    """Find the loss, the jitter and the discards of each RTP stream in a capture.

    A packet is discarded if it comes too late or too early for a jitter buffer (RFC 7003). FILE is
    pcap or pcapng, compressed or not, or - for a pipe. It is best captured at the receiver, with
    the SIP messages that name each stream's codec and call.

    \b
    Example:
      tcpdump -i eth0 -w call.pcap udp
      pathgauge rtp call.pcap --jitter-buffer 40ms
    """
    if "clock_rate_hz" in options:
        options["clock_rate_hz"] = dict(options["clock_rate_hz"])
    return analyze(analyze_rtp, file, options)
