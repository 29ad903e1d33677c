"""What `latency` and `dns` share."""

from typing import Any

import click

from pathgauge.cli import common
from pathgauge.cli.common import F
from pathgauge.cli.presenting import Presenter
from pathgauge.cli.values import SECONDS


def probe_options(function: F) -> F:
    return common.together(
        click.option("--duration", "duration_s", type=SECONDS, help="[default: 10s]"),
        click.option(
            "--interval", "interval_s", type=SECONDS, help="Between probes, or their mean."
        ),
        click.option("--watch", is_flag=True, help="Run on, with a summary for each --duration."),
        click.option("--raw", is_flag=True, help="Keep each probe's time and delay."),
        click.option("-4", "ipv4", is_flag=True, help="Use IPv4."),
        click.option("-6", "ipv6", is_flag=True, help="Use IPv6."),
        click.option("--source", "source_address", metavar="ADDR", help="Send from this address."),
        click.option("--interface", metavar="NAME", help="Use this interface alone."),
        click.option("--timeout", "timeout_s", type=SECONDS, help="A later reply is a loss."),
        click.option("--dscp", type=int, metavar="0-63", help="[default: 0]"),
        click.option("--hop-limit", type=int, metavar="N", help="[default: 255]"),
    )(function)


def take_probe_options(options: dict[str, Any], presenter: Presenter) -> None:
    common.take_ip_version(options)
    if presenter.wants_singletons:
        options["raw"] = True
    if options.pop("watch", False):
        options["watch"] = presenter.watch()
