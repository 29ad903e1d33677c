import queue
from contextlib import ExitStack
from datetime import UTC, datetime
from typing import Any

import click

from pathgauge.base.errors import Failure, OptionError
from pathgauge.base.text import printable
from pathgauge.base.zones import Zone, own_zone, zone_named
from pathgauge.cli import common
from pathgauge.cli import options as flags
from pathgauge.cli.failing import FAILED, print_failure
from pathgauge.cli.options import PATH, Flag, declare
from pathgauge.cli.streams import on_exit_signals
from pathgauge.cli.values import SECONDS, VOLUME, WHOLE_RATE, split_listen
from pathgauge.metrics.evidence.contract import read_contract
from pathgauge.output.document import to_json
from pathgauge.output.evidence.log import EventLog
from pathgauge.services.monitor.plan import Plan
from pathgauge.services.monitor.service import Event, Monitor

_SCHEDULE = {
    Flag(
        "--history FILE", PATH, required=True
    ): "Keep the results and outages in this SQLite file.",
    Flag("--every", SECONDS, "every_s"): "Run a test this often, on average.",
    Flag("--contract FILE", PATH): "Follow the schedule of this contract's rule.",
    Flag("--data-budget", VOLUME, "budget_bytes"): "Never use more data than this in a month.",
    Flag("--with", click.Choice(["quality"], case_sensitive=False), "with_quality"): "Add this "
    "test after each capacity test.",
}
_PROBES = {
    Flag("--home-hops N", int): "Count this many routers as your own. Give 0 if this host is the "
    "router, and its interface is the line.",
    Flag("--router"): "Ask your router by UPnP for the whole household's traffic. It only reads.",
    Flag("--also HOST...", str): "Probe this host too. It tells a server that is down from an "
    "outage of the line if the provider's routers do not answer.",
    Flag("--reflect-port N", int): "Send the probes to this UDP port of the server.",
}
_TESTS = {
    Flag(
        "--duration", SECONDS, "duration_s"
    ): "Run each direction of a capacity test for this long.",
    Flag("--connections N", int): "Use this many connections in a capacity test.",
    Flag("--max-bandwidth", WHOLE_RATE, "max_bandwidth_mbps"): "Never send faster than this rate.",
    Flag("--note TEXT", str): "Keep this text in each result.",
}
_LISTEN = {Flag("--listen ADDR:PORT", str): "Serve the page here, such as on 127.0.0.1:8080."}
_OPTIONS = {
    "The history and the schedule": _SCHEDULE,
    "Keys": flags.CLIENT_KEYS | flags.AUTH_MODE,
    "Output": _LISTEN | flags.JSON_LOG,
    "Probes between the tests": _PROBES | flags.TWAMP | flags.SOURCE_PORT,
    "The tests": _TESTS | flags.PACKET_SIZE | flags.TIMEOUT | flags.ENGINE,
    "Route": flags.ROUTE,
}
_COMMON = "--history --key-file --every --contract --home-hops --data-budget --listen"
_MAX_UNWRITTEN_EVENTS = 2000  # this bounds the memory that a stalled reader of the log can cost
_UNSAVED = Failure(
    "cannot_write",
    "The history could not take the records that are printed above.",
    "Save those lines in a file, and give it to `pathgauge report` beside the history.",
)


def _plan(host: str, options: dict[str, Any]) -> Plan:
    flags.take_ip_version(options)
    flags.take_client_key(options)
    own = {name: options.pop(name) for name in Plan.__annotations__ if name in options}
    if "contract" in own:
        own["contract"] = read_contract(own["contract"])
        if own["contract"].rule != "plain" and "every_s" in own:
            hint = "Leave it out: that rule has a schedule of its own."
            raise OptionError("every_s", f"cannot go with the rule {own['contract'].rule}", hint)
    own["with_quality"] = "with_quality" in own
    return Plan(host=host, shared=options, **own)


def _log(event: Event, zone: Zone, log: EventLog | None) -> None:
    now = datetime.now(UTC)
    if log is None:
        is_notice = isinstance(event, str)
        click.echo(
            to_json({"event": "notice", "time": now, "detail": event} if is_notice else event)
        )
    elif text := log.text(event):
        click.echo(printable(f"{zone.local(now.timestamp()):%Y-%m-%d %H:%M:%S} {text}"), err=True)


@declare("monitor", _OPTIONS, Plan, _COMMON)
@click.argument("host", metavar="HOST[:PORT]")
def command(host: str, listen: str | None = None, as_json: bool = False, **options: Any) -> int:
    """Collect evidence: test the line on a schedule, and record its outages.

    It runs until it is stopped, and goes on where it left off after a restart.

    \b
    Example:
      pathgauge monitor server.example --history line.db
      pathgauge report line.db --contract contract.toml
    """
    contract_path = options.get("contract")
    plan = _plan(host, options)
    zone = zone_named((plan.contract and plan.contract.time_zone) or "") or own_zone()
    log = None if as_json else EventLog(zone)
    inbox: queue.SimpleQueue[Event | None] = queue.SimpleQueue()

    def post(event: Event | None) -> None:
        if event is None or inbox.qsize() < _MAX_UNWRITTEN_EVENTS:
            inbox.put(event)

    on_exit_signals(lambda: inbox.put(None))
    with ExitStack() as stack:
        if listen is not None:
            common.need_extra("report", "jinja2")
            from pathgauge.services.monitor.live_page import LivePage

            arguments = ["--", plan.history]
            if contract_path:
                arguments.insert(0, f"--contract={contract_path}")
            page = stack.enter_context(LivePage(*split_listen(listen), arguments))
            post(f"The page is at http://{page.address}/")
        monitor = Monitor(plan, zone, post)
        closing = stack.enter_context(ExitStack())
        closing.callback(monitor.recorder.close, is_owner=True)
        post(f"Monitoring the line to {host}. Times are in the zone {zone.name}.")
        with monitor:
            for event in common.items_of(inbox):
                common.ignoring_write_errors(_log, event, zone, log)
        closing.close()
        while not inbox.empty():
            common.ignoring_write_errors(_log, inbox.get() or "Stopped", zone, log)
        if monitor.recorder.unsaved:
            click.echo("\n".join(map(to_json, monitor.recorder.unsaved)))
            print_failure(_UNSAVED)
            return FAILED
    if monitor.error:
        raise monitor.error
    return 0
