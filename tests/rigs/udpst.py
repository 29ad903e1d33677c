"""Runs the reference implementation from PATH."""

from pathgauge.protocols.udpstp.messages import CONTROL_PORT
from tests.rigs.processes import PATHGAUGE

OURS, THEIRS = (*PATHGAUGE, "udpst"), ("udpst",)


def serve_udpst(host, *flags, port=CONTROL_PORT, program="udpst"):
    server = host.spawn(program, "-p", port, *flags)
    host.wait_for_udp_port(port)
    return server


def run_udpst(host, direction, *flags, program="udpst"):
    """The document of a test that must end without an error or a warning."""
    client = host.run(program, f"-{direction[0]}", "-f", "json", *flags)
    assert (client.code, client.document["ErrorMessage"]) == (0, ""), client.stdout[-400:]
    return client.document


def udpst_maximum_mbps(document):
    return document["Output"]["AtMax"]["MaxIPLayerCapacity"]


def shape_of(value):
    """A JSON document's keys, in order, and types."""
    if isinstance(value, dict):
        return [(name, shape_of(member)) for name, member in value.items()]
    return [shape_of(each) for each in value] if isinstance(value, list) else type(value).__name__


def serve(host, program, *flags, port=CONTROL_PORT):
    """`program` is OURS or THEIRS."""
    server = host.spawn(*program, *flags)
    host.wait_for_udp_port(port)
    return server
