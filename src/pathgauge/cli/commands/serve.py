from collections.abc import Callable
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any

import click
from click import option

import pathgauge
from pathgauge import Server, ServerEvent, UsageError
from pathgauge.capacity.analysis.caveats import PORTABLE_ENGINE
from pathgauge.cli import common
from pathgauge.cli.serving import Log, announce_reflector, serve_until_signalled
from pathgauge.cli.values import PORT_RANGE, RATE, SECONDS
from pathgauge.errors import check_range

if TYPE_CHECKING:
    from pathgauge.exporter.server_page import ServerPage

_limit_options = common.together(
    option("--allow-fixed-rate", is_flag=True, help="Let clients skip the search. For operators."),
    option(
        "--max-bandwidth",
        "max_bandwidth_mbps",
        type=RATE,
        help="To share out in each direction; clients must then state their need.",
    ),
    option("--max-tests", type=int, metavar="N", help="At one time.  [default: 512]"),
    option("--max-tests-per-source", type=int, metavar="N", help="[default: 256]"),
    option(
        "--max-pending-per-source",
        type=int,
        metavar="N",
        help="Connections set up but not yet activated.  [default: 128]",
    ),
    option("--max-connections", type=int, metavar="N", help="In one test.  [default: 24]"),
    option("--max-duration", "max_duration_s", type=SECONDS, help="Of a test.  [default: 120s]"),
    option("--max-dscp", type=int, metavar="0-63", help="[default: 63]"),
    option("--jumbo", is_flag=True, help="Send up to 9000-byte packets above 1 Gbit/s."),
    option(
        "--require-jumbo-bit",
        type=bool,
        metavar="on|off",
        help="Refuse clients whose Setup bit differs.  [default: take either]",
    ),
    option("--require-traditional-mtu-bit", type=bool, metavar="on|off", help="Likewise."),
)


def _announce(server: Server, log: Log) -> None:
    data_ports = (
        "{}-{}".format(*server.ports) if server.ports else "any (confine them with --ports)"
    )
    log.notice(
        "listening",
        f"Listening on {' and '.join(server.addresses)}, engine: {server.engine}, wire: {', '.join(server.wires)}",
        addresses=server.addresses,
        engine=server.engine,
    )
    log.notice("ports", f"UDP ports to open: {server.port}, and for data {data_ports}")
    log.notice(
        "limits",
        f"Limits: {server.max_tests} tests, {server.max_duration_s:g} s each; timeout "
        f"{server.timeout_s:g} s, setup timeout {server.setup_timeout_s:g} s",
    )
    if server.algorithm:
        log.notice("algorithm", "Clients that ask for algorithm B or C get the tracking search.")
    if server.no_auth:
        log.notice("warning", "warning: no key, so anybody who reaches this port can draw load.")
    if server.engine == "portable":
        log.notice("warning", f"warning: {PORTABLE_ENGINE.message}")


def _metrics_page(server: Server, bind: str | None, port: int | None) -> "ServerPage | None":
    if port is None:
        if bind is not None:
            raise UsageError(
                "usage", "Metrics are off, yet have an address.", "Add --metrics-port."
            )
        return None
    check_range("metrics_port", port, 0, 65_535)
    common.need_extra("exporter", "prometheus_client")
    from pathgauge.exporter.server_page import ServerPage

    return ServerPage(server, bind or "127.0.0.1", port)


def _take_reflector(
    options: dict[str, Any], on_event: Callable[[ServerEvent], None]
) -> "pathgauge.Reflector | None":
    names = {"reflect_port": "port", "reflect_open": "allow_open", "reflect_echo": "echo"}
    own = {name: options.pop(flag) for flag, name in names.items() if flag in options}
    if not options.pop("reflect", False):
        if own:
            raise UsageError("usage", "The reflector is off, yet has options.", "Add --reflect.")
        return None
    shared = {
        name: options[name] for name in {"bind", "interface", "key", "key_file"} & set(options)
    }
    return pathgauge.Reflector(**own | shared, on_event=on_event)


@click.command("serve", cls=common.Command)
@option("--bind", metavar="ADDR", help="Listen on this address.  [default: all]")
@option("--port", type=int, metavar="N", help="The control port.  [default: 24601]")
@option("--ports", type=PORT_RANGE, help="Data ports for a firewall: one for each connection.")
@common.key_file_option
@option("--no-auth", is_flag=True, help="Serve without a key. For a lab.")
@option(
    "--auth-mode",
    "min_auth_mode",
    type=int,
    metavar="1|2|3",
    help="The least: 2 requires signed feedback, 3 draft19's encryption.  [default: 1]",
)
@option(
    "--wire",
    "wires",
    multiple=True,
    metavar="rfc9946|11|draft19",
    help="A version to serve; repeat it for more.  [default: rfc9946]",
)
@option(
    "--algorithm",
    type=click.Choice(["tracking"], case_sensitive=False),
    help="Run the tracking search even for clients that ask for algorithm B or C.",
)
@option("--json", "as_json", is_flag=True, help="Log as JSON lines, to standard output.")
@option("--reflect", is_flag=True, help="Answer latency probes too, under the same keys.")
@option("--reflect-port", type=int, metavar="N", help="[default: 862]")
@option("--reflect-open", is_flag=True, help="Answer latency probes without a key too.")
@option("--reflect-echo", is_flag=True, help="Return 16-byte probes unchanged.")
@option("--metrics-port", type=int, metavar="N", help="Serve /metrics to Prometheus on this port.")
@option("--metrics-bind", metavar="ADDR", help="For /metrics.  [default: 127.0.0.1]")
@_limit_options
@common.transport_options
def command(
    as_json: bool = False,
    metrics_port: int | None = None,
    metrics_bind: str | None = None,
    **options: Any,
) -> None:
    """Serve capacity tests to pathgauge and udpst clients.

    SIGHUP reloads the key file. SIGTERM ends running tests in good order, and exits.

    \b
    Example:
      pathgauge serve --key-file pathgauge.key --ports 25000-25099
    """
    common.add_key_from_environment(options)
    common.allow_many_sockets()
    log = Log(as_json)

    def on_reflector_event(event: ServerEvent) -> None:
        if page:
            page.on_reflector_event(event)
        log.post(event)

    reflector = _take_reflector(options, on_reflector_event)
    server = Server(**options, on_event=log.post)
    page = _metrics_page(server, metrics_bind, metrics_port)

    def announce() -> None:
        if reflector:
            announce_reflector(reflector, log)
        if page:
            log.notice("metrics", f"Metrics on http://{page.address}/metrics", address=page.address)
        _announce(server, log)

    with page or nullcontext():
        serve_until_signalled([server, reflector] if reflector else [server], log, announce)
