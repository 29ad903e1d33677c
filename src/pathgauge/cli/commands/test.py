from typing import Any

import click
from click import option

from pathgauge import measure_capacity
from pathgauge.cli import common
from pathgauge.cli.presenting import Presenter, output_options
from pathgauge.cli.values import MILLISECONDS, PERCENT, RATE, SECONDS
from pathgauge.errors import check_range

_method_options = common.together(
    option("--quick", is_flag=True, help="Stop once the rate stands still: about 1 s each way."),
    option("--verify", is_flag=True, help="Then hold a rate just under the result, to confirm it."),
    option("--min-capacity", "min_capacity_mbps", type=RATE, help="Exit with 3 under this."),
    option(
        "--max-loss",
        "max_loss_ratio",
        type=PERCENT,
        help="That a sub-interval may have, and qualify.  [default: 1%]",
    ),
    option("--max-delay", "max_delay_ms", type=MILLISECONDS, help="Likewise, for its round trip."),
    option("--preamble", "preamble_s", type=SECONDS, help="Light load first, to wake a link."),
    option(
        "--wait/--no-wait",
        "wait_for_turn",
        help="Wait while another test from this host uses the same interface.  [default: wait]",
    ),
)
_search_options = common.together(
    option(
        "--algorithm",
        type=click.Choice(["tracking", "b", "c"], case_sensitive=False),
        help="The search: tracking follows a link that varies, b climbs in steps, and c doubles. "
        "A server without tracking runs b.  [default: tracking]",
    ),
    option("--rate", "rate_mbps", type=RATE, help="Send at a fixed rate, if the server allows."),
    option("--start-rate", "start_rate_mbps", type=RATE, help="Start the search here."),
    option("--sub-interval", "sub_interval_ms", type=MILLISECONDS, help="[default: 1s]"),
    option(
        "--feedback-interval", "feedback_interval_ms", type=MILLISECONDS, help="[default: 50ms]"
    ),
    option(
        "--low-delay",
        "low_delay_ms",
        type=MILLISECONDS,
        help="Under this delay variation the rate rises.  [default: 30ms]",
    ),
    option(
        "--upper-delay",
        "upper_delay_ms",
        type=MILLISECONDS,
        help="Over this delay variation it falls.  [default: 90ms]",
    ),
    option(
        "--one-way-delay/--round-trip-delay",
        "one_way_delay",
        help="Whose variation steers the search.  [default: one way]",
    ),
    option(
        "--sequence-errors",
        type=int,
        metavar="N",
        help="Tolerated in one feedback interval.  [default: 10, or more where the tracking search "
        "finds random loss]",
    ),
    option("--count-reordering", is_flag=True, help="Reordering and duplicates are errors too."),
    option(
        "--bad-reports",
        type=int,
        metavar="N",
        help="In a row, to confirm congestion.  [default: 3]",
    ),
    option(
        "--fast-step",
        "fast_step_rows",
        type=int,
        metavar="ROWS",
        help="Rows of the rate table in one fast step of b or c.  [default: 10]",
    ),
)

_packet_options = common.together(
    option("--dscp", type=int, metavar="0-63", help="Mark the test's packets.  [default: 0]"),
    option("--random-payload", is_flag=True, help="Fill the load so that no link can compress it."),
    option(
        "--jumbo/--no-jumbo", help="Let the server send jumbo packets above 1G.  [default: yes]"
    ),
    option("--traditional-mtu", is_flag=True, help="Use 1500-byte packets."),
    option("--source", "source_address", metavar="ADDR", help="Send from this address."),
)


def _say_waiting() -> None:
    click.echo("Waiting for another test from this host to end (--no-wait skips this).", err=True)


@click.command("test", cls=common.Command)
@click.argument("host", nargs=-1, required=True, metavar="HOST[:PORT]...")
@option("--down", is_flag=True, help="From the server to here.  [default: both, in turn]")
@option("--up", is_flag=True, help="From here to the server.")
@option("-4", "ipv4", is_flag=True, help="Use IPv4.")
@option("-6", "ipv6", is_flag=True, help="Use IPv6.")
@option("--duration", "duration_s", type=SECONDS, help="Of each direction.  [default: 10s]")
@common.key_file_option
@option("--key-id", type=int, metavar="N", help="Which key.  [default: the newest valid one]")
@option(
    "--auth-mode",
    type=int,
    metavar="1|2|3",
    help="2 signs the feedback too; 3, in draft19, encrypts.  [default: 1]",
)
@option(
    "--wire",
    metavar="rfc9946|11|draft19",
    help="The protocol's version; udpst 8.2 has 11, on port 25000.  [default: rfc9946]",
)
@option("--no-auth", is_flag=True, help="Use no key, even if PATHGAUGE_KEY is set.")
@option("--connections", type=int, metavar="N", help="Flows in all.  [default: one per host]")
@option("--min-connections", type=int, metavar="N", help="That must survive.  [default: all]")
@option("--max-bandwidth", "max_bandwidth_mbps", type=RATE, help="Ask for no more than this.")
@_method_options
@output_options
@_search_options
@_packet_options
@common.transport_options
def command(host: tuple[str, ...], **options: Any) -> int:
    """Measure the Maximum IP-Layer Capacity (RFC 9097) of the path to a server.

    The test fills the path, so other traffic suffers while it runs. Bare numbers are Mbit/s and
    seconds; 2.5G and 500ms work too. With several hosts, the result is their sum.

    \b
    Example:
      pathgauge test server.example --key-file pathgauge.key
    """
    presenter = Presenter(options)
    down, up = options.pop("down", False), options.pop("up", False)
    if down != up:
        options["direction"] = "down" if down else "up"
    check_range("max_loss_ratio", 100 * options.get("max_loss_ratio", 0), 0.0, 100.0, "%")
    common.take_ip_version(options)
    common.take_client_key(options)
    common.allow_many_sockets()
    return presenter.run(measure_capacity, host, on_wait=_say_waiting, **options)
