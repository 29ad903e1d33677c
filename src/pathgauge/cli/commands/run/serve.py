from collections.abc import Callable
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any

import click

import pathgauge
from pathgauge import Server, ServerEvent, UsageError
from pathgauge.base.errors import check_range
from pathgauge.cli import common
from pathgauge.cli import options as flags
from pathgauge.cli.options import Flag, declare
from pathgauge.cli.serving import Log, announce_reflector, serve_until_signalled
from pathgauge.cli.values import PORT_RANGE, SECONDS, WHOLE_RATE
from pathgauge.metrics.capacity.analysis.caveats import PORTABLE_ENGINE
from pathgauge.protocols.stamp.packets import STAMP_PORT

if TYPE_CHECKING:
    from pathgauge.services.server_page import ServerPage

_LISTENING = {
    Flag("--port N", int): "Listen for new tests on this UDP port.",
    Flag("--ports", PORT_RANGE): "Use only these UDP ports for the load, so that a firewall can "
    "allow them. Each connection needs one.",
}
_KEYS = {
    Flag("--no-auth"): "Serve anybody, without a key. Use this only in a lab.",
    Flag("--auth-mode 1|2|3", int, "min_auth_mode"): "Require at least this authentication mode. "
    "Mode 2 signs the feedback too, and mode 3 is the encryption of draft19.",
}
_REFLECTOR = {
    Flag("--reflect"): "Answer latency probes too, with the same keys.",
    Flag(
        "--reflect-port N", int
    ): f"Answer latency probes on this UDP port, in place of {STAMP_PORT}.",
    Flag("--reflect-open"): "Answer latency probes that have no key too.",
    Flag("--reflect-echo"): "Return 16-byte probes unchanged, as the entry draft-4 needs.",
}
_METRICS = {
    Flag("--metrics-port N", int): "Serve /metrics to Prometheus on this TCP port.",
    Flag("--metrics-bind ADDR", str): "Serve /metrics on this address, in place of loopback.",
}
_LIMITS = {
    Flag("--allow-fixed-rate"): "Let clients set a fixed rate in place of the search. "
    "Allow this only for clients that you trust.",
    Flag("--allow-ecn"): "Let clients ask for ECN-capable load. CE marks then count as congestion.",
    Flag(
        "--max-bandwidth", WHOLE_RATE, "max_bandwidth_mbps"
    ): "Share out at most this rate in each "
    "direction. Each client must then give its own --max-bandwidth.",
    Flag("--max-tests N", int): "Run at most this many tests at one time.",
    Flag("--max-tests-per-source N", int): "Run at most this many tests for one address.",
    Flag("--max-pending-per-source N", int): "Let one address hold at most this many connections "
    "that are set up but have not started.",
    Flag("--max-connections N", int): "Allow at most this many connections in one test.",
    Flag("--max-duration", SECONDS, "max_duration_s"): "Shorten a longer test to this time.",
    Flag(
        "--max-dscp 0-63", int
    ): "Lower a higher DSCP to this one. The reflector refuses a request for a higher one.",
}
_PROTOCOL = {
    Flag("--algorithm", click.Choice(["tracking"], case_sensitive=False)): "Run the tracking "
    "search even for clients that ask for algorithm B or C.",
    Flag("--wire rfc9946|11|draft19...", str, "wires"): "Serve this version of the protocol. "
    "Repeat the option for more versions.",
    Flag("--jumbo"): "Send packets of up to 9000 bytes at rates above 1 Gbit/s.",
    Flag("--require-jumbo-bit on|off", bool): "Refuse clients whose jumbo bit has the other value.",
    Flag("--require-traditional-mtu-bit on|off", bool): "Refuse clients whose traditional-MTU bit "
    "has the other value.",
}
_OPTIONS = {
    "Listening": _LISTENING | flags.BIND | flags.INTERFACE,
    "Keys": flags.KEY_FILE | _KEYS,
    "Latency probes": _REFLECTOR | flags.TWAMP_SERVER,
    "Log and metrics": flags.JSON_LOG | _METRICS,
    "Limits": _LIMITS,
    "Protocol and packets": _PROTOCOL | flags.TRANSPORT,
}
_COMMON = "--key-file --port --ports --bind --reflect --max-bandwidth --json"


def _ports_to_open(server: Server, reflector: "pathgauge.Reflector | None") -> str:
    data = "{}-{}".format(*server.ports) if server.ports else "any (confine them with --ports)"
    probes = f"for latency probes {reflector.port}, " if reflector else ""
    twamp = control = ""
    if reflector and reflector.twamp:
        twamp = "for TWAMP {}-{}, ".format(*reflector.twamp_ports)
        control = f". TCP port to open, for TWAMP: {reflector.port}"
    return f"UDP ports to open: {server.port}, {probes}{twamp}and for data {data}{control}"


def _announce(server: Server, reflector: "pathgauge.Reflector | None", log: Log) -> None:
    log.notice(
        "listening",
        f"Listening on {' and '.join(server.addresses)}, engine: {server.engine}, wire: {', '.join(server.wires)}",
        addresses=server.addresses,
        engine=server.engine,
    )
    log.notice("ports", _ports_to_open(server, reflector))
    log.notice(
        "limits",
        f"Limits: {server.max_tests} tests, {server.max_duration_s:g} s each; timeout "
        f"{server.timeout_s:g} s, setup timeout {server.setup_timeout_s:g} s",
    )
    if server.algorithm:
        log.notice("algorithm", "Clients that ask for algorithm B or C get the tracking search.")
    if server.no_auth:
        log.notice("warning", "warning: no key, so anybody who reaches this port can start a test.")
    if server.engine == "portable":
        log.notice("warning", f"warning: {PORTABLE_ENGINE.message}")


def _metrics_page(server: Server, bind: str | None, port: int | None) -> "ServerPage | None":
    if port is None:
        if bind is not None:
            raise UsageError("usage", "--metrics-bind needs a port.", "Add --metrics-port.")
        return None
    check_range("metrics_port", port, 0, 65_535)
    common.need_extra("exporter", "prometheus_client")
    from pathgauge.services.server_page import ServerPage

    return ServerPage(server, bind or "127.0.0.1", port)


def _take_reflector(
    options: dict[str, Any], on_event: Callable[[ServerEvent], None]
) -> "pathgauge.Reflector | None":
    names = {"reflect_port": "port", "reflect_open": "allow_open", "reflect_echo": "echo"}
    names |= {name: name for name in ("twamp", "twamp_ports")}
    own = {name: options.pop(flag) for flag, name in names.items() if flag in options}
    if not options.pop("reflect", False) and "twamp" not in own:
        if own:
            raise UsageError("usage", "The reflector has options, but is off.", "Add --reflect.")
        return None
    shared = {
        name: options[name]
        for name in {"bind", "interface", "key", "key_file", "max_dscp"} & set(options)
    }
    return pathgauge.Reflector(**own | shared, on_event=on_event)


@declare("serve", _OPTIONS, Server, _COMMON)
def command(
    as_json: bool = False,
    metrics_port: int | None = None,
    metrics_bind: str | None = None,
    **options: Any,
) -> None:
    """Serve capacity tests to pathgauge and udpst clients.

    SIGHUP reloads the key file. SIGTERM stops the running tests, and then the server.

    \b
    Example:
      pathgauge serve --key-file pathgauge.key --ports 25000-25099
    """
    flags.add_key_from_environment(options)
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
        _announce(server, reflector, log)

    with page or nullcontext():
        serve_until_signalled([server, reflector] if reflector else [server], log, announce)
