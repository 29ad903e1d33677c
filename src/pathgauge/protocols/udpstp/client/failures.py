"""Every way that a client's connection fails, with its stable code, its cause and its remedy."""

from msgspec import Struct

from pathgauge.base.errors import Failure
from pathgauge.base.units import to_mbps
from pathgauge.metrics.capacity.analysis.caveats import IMPLAUSIBLE
from pathgauge.metrics.capacity.load import TRADITIONAL_PACKET_BYTES
from pathgauge.metrics.capacity.record import FlowRecord
from pathgauge.metrics.capacity.results import CapacityResult
from pathgauge.metrics.capacity.settings import Direction, Settings, Wire
from pathgauge.protocols.udpstp.messages import ActivationCode, Setup, SetupCode
from pathgauge.protocols.udpstp.wires import CHANNELS, meant_by

_LEAST_CHANCE = 0.01  # an outcome less likely than this is not blamed on random loss
# The reports to look at: a test's last second is silent when contact is lost.
_BEFORE_LOSS_MS = 2000  # covers the default timeout of 1 s, and the last second of load before it
# Jumbo packets start above 1 Gbit/s, and a fast ramp can double the rate in one step.
_JUMBO_FROM_MBPS, _JUMBO_TO_MBPS = 900, 2000
_SET_CLOCKS = "Set both clocks, with NTP for instance: they must agree within 5 s."
_ALLOW_ECN = "For ECN, a pathgauge server needs --allow-ecn."
_SAME_KEY = "Give both ends the same key and key id, with --key-file or PATHGAUGE_KEY."

# The client tries again with a plain request, so a user sees this only if no time is left for it.
NO_TRACKING = Failure(
    "parameters_refused", "The server does not have the tracking search.", "Pass --algorithm b."
)

_REFUSALS: dict[int, Failure] = {
    SetupCode.BAD_JUMBO: Failure(
        "packet_sizes_refused",
        "The server refuses our setting for jumbo packets.",
        "Try --no-jumbo, or leave it out.",
    ),
    SetupCode.BAD_TRADITIONAL_MTU: Failure(
        "packet_sizes_refused",
        "The server refuses our setting for 1500-byte packets.",
        "Try --traditional-mtu, or leave it out.",
    ),
    SetupCode.AUTH_NOT_CONFIGURED: Failure(
        "key_not_wanted",
        "The server runs without a key, and we have one.",
        "Pass --no-auth if you trust the network, or give the server the key.",
    ),
    SetupCode.AUTH_REQUIRED: Failure("key_required", "The server requires a key.", _SAME_KEY),
    SetupCode.BAD_AUTH_MODE: Failure(
        "auth_mode_refused",
        "The server refuses our authentication mode.",
        "Try another --auth-mode: udpst has only 1, and a pathgauge server can require 2 or 3.",
    ),
    SetupCode.AUTH_FAILED: Failure("key_refused", "The server refuses our key.", _SAME_KEY),
    SetupCode.BAD_TIME: Failure("clock_skew", "The server refuses our clock's time.", _SET_CLOCKS),
    SetupCode.BANDWIDTH_REQUIRED: Failure(
        "bandwidth_required",
        "The server shares out its bandwidth, and must know how much this test may use.",
        "Pass --max-bandwidth, a little above the rate that you expect.",
    ),
    SetupCode.BANDWIDTH_EXCEEDED: Failure(
        "bandwidth_exceeded",
        "A server limit was reached: it cannot grant that much bandwidth.",
        "Lower --max-bandwidth, or try again later.",
    ),
    SetupCode.BAD_CONNECTIONS: Failure(
        "connections_refused",
        "The server refuses that many connections in one test.",
        "Lower --connections.",
    ),
    SetupCode.NO_CONNECTION: Failure(
        "server_full",
        "A server limit was reached: it has no room for another test.",
        "Try again later. The server's log says which limit: tests, data ports or open files.",
    ),
}


def _version_mismatch(wire: Wire, version: int) -> Failure:
    """We never fall back by ourselves: a forged refusal could then force a weaker version."""
    theirs = meant_by(wire, version)
    title = " or ".join(CHANNELS[each].title for each in theirs) or f"protocol version {version}"
    hint = "Use a server that speaks RFC 9946: pathgauge, or udpst 9.0 or later."
    if theirs:
        weaker = ", which is weaker" if theirs == ["11"] else ""
        options = " or ".join(f"--wire {each}" for each in theirs)
        hint = f"Pass {options}{weaker}; or give a pathgauge server --wire {wire}."
    return Failure(
        "version_mismatch", f"The server speaks {title}; we speak {CHANNELS[wire].title}.", hint
    )


def refused(wire: Wire, response: Setup) -> Failure:
    if response.code == SetupCode.BAD_VERSION or response.version != CHANNELS[wire].version:
        return _version_mismatch(wire, response.version)
    unknown = f"The server's Setup Response has no meaning in RFC 9946 (code {response.code})."
    return _REFUSALS.get(response.code) or Failure("refused", unknown, "See the server's log.")


def unverified(wire: Wire, response: Setup) -> Failure:
    claim = refused(wire, response)
    message = f"No authentic answer came. An unverified one says: {claim.message}"
    return Failure(claim.code, message, claim.hint)


def clock_skew(server_ahead_s: int) -> Failure:
    way = "ahead of" if server_ahead_s > 0 else "behind"
    message = f"The server's clock is {abs(server_ahead_s)} s {way} this host's."
    return Failure("clock_skew", message, _SET_CLOCKS)


def unreachable(server: str, port_closed: bool, reason: str) -> Failure:
    if port_closed:
        hint = "Start `pathgauge serve` there, or check the port and the firewall."
        return Failure("port_closed", f"Nothing listens on {server}: the port is closed.", hint)
    hint = "Check the address, this host's routes, and any firewall between."
    return Failure("unreachable", f"Cannot reach {server}: {reason}.", hint)


def no_answer(server: str, has_key: bool) -> Failure:
    key = "a wrong key or key id" if has_key else "a key that the server needs (none was given)"
    return Failure(
        "no_answer",
        f"No answer to the Setup Request from {server}. Possible causes: {key}, a firewall, "
        "no server at that address, a path that loses most packets, or a server of another "
        "protocol version (see --wire).",
        f"Check that the server runs and its UDP port is open. {_SAME_KEY}",
    )


def fell_silent(server: str) -> Failure:
    message = f"{server} answered a moment ago, and now does not answer the Setup Request."
    hint = "Check that the link is up and the server still runs. The path may lose many packets."
    return Failure("no_answer", message, hint)


class Answers(Struct):
    """How many control requests one address was sent, and how many it answered."""

    setups: int = 0
    setups_answered: int = 0
    activations: int = 0
    activations_answered: int = 0

    @property
    def show_blocked_port(self) -> bool:
        """The loss that Setup met is too light to explain why no Activation was answered."""
        if self.activations_answered or not self.activations:
            return False
        # The newest request may still be on its way.
        lost_ratio = max(0, self.setups - 1 - self.setups_answered) / self.setups
        return lost_ratio**self.activations < _LEAST_CHANCE


def packet_loss(server: str, answers: Answers) -> Failure:
    sent = answers.setups + answers.activations
    answered = answers.setups_answered + answers.activations_answered
    return Failure(
        "packet_loss",
        f"The path to {server} loses too many packets to start a test: only {answered} of {sent} "
        "control requests were answered.",
        "Try again with a longer --setup-timeout or fewer --connections. "
        "`pathgauge latency` measures the loss.",
    )


def data_port_silent(server: str, test_port: int) -> Failure:
    return Failure(
        "data_port_blocked",
        f"{server} answered Setup, but its data port {test_port} did not answer the Activation "
        "Request. A firewall probably blocks it.",
        "Start the server with --ports A-B, and open or forward that UDP range.",
    )


def activation_refused(code: int, asked: Settings) -> Failure:
    if code == ActivationCode.REFUSED and asked.rate_mbps is not None:
        what, hint = (
            "at a fixed rate",
            "Leave out --rate, or start the server with --allow-fixed-rate.",
        )
        if asked.ce_threshold:  # the refusal does not say which
            what, hint = f"{what}, or one with ECN", f"{hint} {_ALLOW_ECN}"
        return Failure("fixed_rate_refused", f"The server refuses a test {what}.", hint)
    if code == ActivationCode.REFUSED and asked.ce_threshold:
        return Failure("parameters_refused", "The server refuses a test with ECN.", _ALLOW_ECN)
    message = f"The server refuses the test's parameters (Activation code {code})."
    return Failure("parameters_refused", message, "Try the defaults, or see the server's log.")


def unacceptable(parameter: str) -> Failure:
    message = f"The server set {parameter} to a value that we do not accept."
    return Failure("parameters_unacceptable", message, "Try the defaults, or another server.")


def stopped_by_server(elapsed_s: float) -> Failure:
    message = f"The server ended the test early, after {elapsed_s:.1f} s."
    return Failure("stopped_by_server", message, "See the server's log, and try again.")


def server_lost(record: FlowRecord, direction: Direction, heard_s: float | None) -> Failure:
    if heard_s is None:
        return Failure(
            "load_blocked",
            "Control packets passed, but no load got through. The packet size is probably above "
            "the path's MTU; else a firewall drops the load, or the server failed, as its log "
            "would show.",
            "Lower --packet-size here, to 500 for instance."
            if direction == "up"
            else "A current pathgauge server tries smaller packets by itself. On an older one, "
            "set --packet-size, to 1000 for instance.",
        )
    message = (
        f"Contact with {record.server} was lost {heard_s:.1f} s into the test: nothing arrived "
        f"for {record.settings.timeout_s:g} s, and a gap of that length ends a test."
    )
    hint = (
        "Check that the server still runs and the link is up. "
        "If the link stalls at times, raise --timeout at both ends."
    )
    count = _BEFORE_LOSS_MS // record.settings.feedback_interval_ms
    rates_mbps = [
        to_mbps(each.ip_bytes, each.duration_ns) for each in (record.trials or [])[-count:]
    ]
    was_near_gigabit = _JUMBO_FROM_MBPS < max(rates_mbps, default=0) < _JUMBO_TO_MBPS
    if direction == "up" and record.largest_packet_bytes > TRADITIONAL_PACKET_BYTES:
        message += f" Packets had grown to {record.largest_packet_bytes} bytes."
        hint = "If the path has no jumbo frames, lower --packet-size. " + hint
    elif direction == "down" and record.settings.jumbo and was_near_gigabit:
        message += " That was near 1 Gbit/s, where a server may change to packets over 1500 bytes."
        hint = "If the path has no jumbo frames, pass --no-jumbo (udpst's server needs -j). " + hint
    return Failure("peer_lost", message, hint)


def unusable_result(result: CapacityResult) -> Failure | None:
    """Why a test that ran to its end still has no figure."""
    if result.valid:
        return None
    if IMPLAUSIBLE in result.warnings:
        return Failure(IMPLAUSIBLE.code, IMPLAUSIBLE.message, "Try another server.")
    message = "The test ended before one whole sub-interval was measured."
    return Failure("no_sub_interval", message, "Raise --duration.")
