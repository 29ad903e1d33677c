"""How a run of probes fails: with its stable code, its cause and its remedy."""

import errno

from pathgauge.errors import Failure
from pathgauge.registry.entries import Probes
from pathgauge.registry.results import ProbeStream

DEAD_ENDS = ("port_closed", "unreachable")
_REMEDIES = {
    "stamp": "Start `pathgauge reflect` there, or check the port and the firewall.",
    "echo": "Start `pathgauge reflect --echo` there, or check the port and the firewall.",
    "icmp": "Check the address, and that no firewall drops ICMP echo.",
    "dns": "Check the resolver's address and port, or name one with --server.",
}


def unreachable(probes: Probes, destination: str, error: OSError) -> Failure:
    if error.errno == errno.ECONNREFUSED:
        message = f"Nothing listens on {destination}: the port is closed."
        return Failure("port_closed", message, _REMEDIES[probes.protocol])
    hint = "Check the address, this host's routes, and any firewall between."
    return Failure("unreachable", f"Cannot reach {destination}: {error.strerror}.", hint)


def silence(streams: list[ProbeStream]) -> Failure | None:
    """Total loss is a figure, and is reported. But it is more often a mistake, so the run fails."""
    for stream in streams:
        if not stream.sent or stream.received:
            continue
        protocol, hint = stream.probes.protocol, _REMEDIES[stream.probes.protocol]
        message = f"None of {stream.sent} probes to {stream.destination} was answered"
        if stream.late:
            message += f" within {stream.probes.timeout_s:g} s"
        elif stream.unmatched:
            message += f"; {stream.unmatched} other replies came"
        if protocol == "stamp":
            hint += " Give both ends the same key, or neither."
        return Failure("no_answer", message + ".", hint)
    return None
