"""How a run of probes fails: with its stable code, its cause and its remedy."""

import errno

from pathgauge.base.errors import Failure
from pathgauge.metrics.probes.entries import Probes
from pathgauge.metrics.probes.probing import Sample
from pathgauge.metrics.probes.results import ProbeStream

NO_SAMPLES = Failure(
    "no_samples",
    "No probe fell within the run, so nothing was measured.",
    "Raise --duration, or lower --interval.",
)
SESSION_LOST = "The server ended the TWAMP session."
_USE_ICMP = "For a router, or another host without a reflector, use `pathgauge latency --icmp`."
_REMEDIES = {
    "stamp": f"{_USE_ICMP} Otherwise start `pathgauge reflect` there, or check the port and the "
    "firewall.",
    "twamp": f"{_USE_ICMP} Otherwise start a TWAMP server there (`pathgauge reflect --twamp`), or "
    "check the firewall.",
    "echo": "Start `pathgauge reflect --echo` there, or check the port and the firewall.",
    "icmp": "Check the address, and that no firewall drops ICMP echo.",
    "dns": "Check the resolver's address and port, or name one with --server.",
}


def unreachable(probes: Probes, destination: str, error: OSError) -> Failure:
    if error.errno in (errno.ECONNREFUSED, errno.ECONNRESET):  # the second on Windows
        message = f"Nothing listens on {destination}: the port is closed."
        return Failure("port_closed", message, _REMEDIES[probes.protocol])
    hint = "Check the address, this host's routes, and any firewall between."
    return Failure("unreachable", f"Cannot reach {destination}: {error.strerror}.", hint)


def no_answer(probes: Probes, destination: str, sent: int, detail: str = "") -> Failure:
    hint = _REMEDIES[probes.protocol]
    if probes.protocol == "stamp":
        hint += " Give both ends the same key, or neither."
    if probes.protocol == "twamp":
        if not sent:
            return Failure("no_answer", f"TCP {destination} does not answer.", hint)
        hint = "The server accepted the session. Check that the firewall allows that UDP port. "
        hint += "Behind a NAT, the server may answer only if the NAT keeps this host's port."
    message = f"None of {sent} probes to {destination} was answered{detail}."
    return Failure("no_answer", message, hint)


def silence(stream: ProbeStream, sample: Sample) -> Failure | None:
    """Total loss is a figure, and is reported. But it is more often a mistake, so the run fails."""
    if not stream.sent or stream.received:
        return None
    if sample.changes == [SESSION_LOST]:
        return Failure("peer_lost", SESSION_LOST, "The run goes on as soon as the server is back.")
    if sample.changes:
        message = f"None of {stream.sent} probes was answered. {' '.join(sample.changes)}"
        hint = "The run goes on from the new address, as soon as there is one."
        return Failure("address_changed", message, hint)
    if sample.error:
        return unreachable(stream.probes, stream.destination, sample.error)
    detail = f"; {stream.unmatched} other replies came" if stream.unmatched else ""
    if stream.late:
        detail = f" within {stream.probes.timeout_s:g} s"
    failure = no_answer(stream.probes, stream.destination, stream.sent, detail)
    hint = "The replies came too late. Raise --timeout." if stream.late else failure.hint
    return Failure(failure.code, failure.message, hint)
