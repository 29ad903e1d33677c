from typing import Any

import click

from pathgauge import Settings, measure_capacity
from pathgauge.base.errors import check_range
from pathgauge.cli import common
from pathgauge.cli import options as flags
from pathgauge.cli.options import Flag, declare
from pathgauge.cli.presenting import Presenter, say_waiting
from pathgauge.cli.values import MILLISECONDS, PERCENT, RATE, SECONDS, WHOLE_RATE

_TEST = {
    Flag("--down"): "Measure only the download, from the server to this host.",
    Flag("--up"): "Measure only the upload, from this host to the server.",
    Flag("--duration", SECONDS, "duration_s"): "Run each direction for this long.",
    Flag("--quick"): "Stop as soon as the rate is steady, after about 1 s.",
    Flag("--verify"): "Afterwards, confirm the result at a steady rate just under it.",
    Flag("--locate"): "Probe the hops while the load runs, and say where the bottleneck is.",
    **flags.HOME_HOPS,
    Flag(
        "--connections N", int
    ): "Use this many connections in all, in place of one for each host.",
    Flag("--min-connections N", int): "Let the test succeed if this many connections run to the "
    "end. By default, all of them must.",
    Flag("--max-bandwidth", WHOLE_RATE, "max_bandwidth_mbps"): "Never send faster than this rate.",
    Flag("--preamble", SECONDS, "preamble_s"): "First send a light load for this long, to wake a "
    "link that sleeps.",
    Flag("--wait/--no-wait", argument="wait_for_turn"): "Wait while another test from this host "
    "uses the same interface.",
}
_CRITERIA = {
    Flag(
        "--min-capacity", RATE, "min_capacity_mbps"
    ): "Exit with 3 if a figure is under this rate. With --rate, every sub-interval must reach it.",
    Flag("--max-loss", PERCENT, "max_loss_ratio"): "Count a sub-interval towards the qualified "
    "capacity only if its loss is at most this. With --rate, warn if any sub-interval loses more.",
    Flag("--max-delay", MILLISECONDS, "max_delay_ms"): "Count a sub-interval towards the "
    "qualified capacity only if its longest round trip is at most this. With --rate, warn if "
    "any round trip is longer.",
}
_SEARCH = {
    Flag("--algorithm", click.Choice(["tracking", "b", "c"], case_sensitive=False)): "Choose the "
    "search. Tracking follows a link that varies, b climbs in steps, and c doubles its rate. "
    "A server without tracking runs b.",
    Flag("--rate", RATE, "rate_mbps"): "Send at this fixed rate, if the server allows that.",
    Flag("--start-rate", RATE, "start_rate_mbps"): "Start the search at this rate.",
    Flag("--sub-interval", MILLISECONDS, "sub_interval_ms"): "Measure the rate over intervals of "
    "this length. The capacity is the highest of them.",
    Flag("--feedback-interval", MILLISECONDS, "feedback_interval_ms"): "Let the receiver report "
    "to the sender this often.",
    Flag("--low-delay", MILLISECONDS, "low_delay_ms"): "Raise the rate while the delay variation "
    "is under this.",
    Flag("--upper-delay", MILLISECONDS, "upper_delay_ms"): "Lower the rate while the delay "
    "variation is over this.",
    Flag("--one-way-delay/--round-trip-delay"): "Choose which delay steers the search.",
    Flag("--sequence-errors N", int): "Tolerate this many lost packets in one feedback interval. "
    f"By default it is {Settings().sequence_errors}, or more if the tracking search finds random loss.",
    Flag("--count-reordering"): "Count reordered and duplicated packets as errors too.",
    Flag("--bad-reports N", int): "Take this many bad reports in a row as proof of congestion.",
    Flag("--fast-step ROWS", int, "fast_step_rows"): "Let algorithm b or c move this many rows of "
    "the rate table in one fast step.",
}
_PACKETS = {
    Flag("--dscp 0-63", int): "Mark the test's packets with this DSCP.",
    Flag("--ecn", click.Choice(["ect0", "ect1"], case_sensitive=False)): "Mark the load as "
    "ECN-capable, take CE marks as congestion, and warn if the path changes the bits. "
    "The server must allow it.",
    Flag("--random-payload"): "Fill the packets with random bytes, which no link can compress.",
    Flag("--jumbo/--no-jumbo"): "Let the server send jumbo packets at rates above 1 Gbit/s.",
    Flag("--traditional-mtu"): "Use packets of 1500 bytes.",
    Flag("--wire rfc9946|11|draft19", str): "Speak this version of the protocol. "
    "udpst 8.2 speaks version 11, on port 25000.",
}
_OPTIONS = {
    "What to measure": _TEST,
    "Keys": flags.CLIENT_KEYS | flags.AUTH_MODE,
    "Output": flags.OUTPUT,
    "Criteria": _CRITERIA,
    "Route": flags.ROUTE,
    "The search": _SEARCH,
    "Protocol and packets": _PACKETS | flags.TRANSPORT,
}
_COMMON = "--key-file --down --up --duration --quick --min-capacity --json --output"


@declare("test", _OPTIONS, measure_capacity, _COMMON)
@click.argument("host", nargs=-1, required=True, metavar="HOST[:PORT]...")
def command(host: tuple[str, ...], **options: Any) -> int:
    """Measure the Maximum IP-Layer Capacity (RFC 9097) of the path to a server.

    The test fills the path, so other traffic suffers while it runs. A number without a unit is
    Mbit/s or seconds; 2.5G and 500ms work too. With several hosts, the result is their sum.

    \b
    Example:
      pathgauge test server.example --key-file pathgauge.key
    """
    presenter = Presenter(options)
    down, up = options.pop("down", False), options.pop("up", False)
    if down != up:
        options["direction"] = "down" if down else "up"
    check_range("max_loss_ratio", 100 * options.get("max_loss_ratio", 0), 0.0, 100.0, "%")
    flags.take_ip_version(options)
    flags.take_client_key(options)
    common.allow_many_sockets()
    return presenter.run(measure_capacity, host, on_wait=say_waiting, **options)
