"""Runs the reference implementation from PATH."""

from pathgauge.udpstp.messages import CONTROL_PORT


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
