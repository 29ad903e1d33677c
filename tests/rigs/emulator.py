"""A client and a server in network namespaces, joined by an access link that linkemu.c emulates.

It needs root, /dev/net/tun and a C compiler. It is IPv4 only, and good to about 300 Mbit/s. Each
direction has a spec of comma-separated values. The link's clock starts with the first load packet.

rate           Mbit/s at the IP layer; with a trace, it only sizes the queue
delay          one way, in ms
queue          the buffer, in ms at `rate` (100 by default)
trace          a recording: each line is a millisecond in which 1500 bytes can pass
offset, scale  replay the recording from this second, at this multiple of its rate
slot, jitter   send only every `slot` ms, varied by that fraction
loss, run      percent lost at random, in runs of this mean length
outage, for    carry nothing from this second, for this many
codel, fq      CoDel with this target in ms; fq=1 gives each flow its own queue
lanes          split the rate over links that flows are hashed to
skew           delay every second packet by this many ms more
cross          Mbit/s of another host's traffic, which neither end can see
"""

import atexit
import secrets
import subprocess
import tempfile
from functools import cache
from pathlib import Path

from tests.rigs.lab import CLIENT, SERVER, Namespaces
from tests.rigs.processes import Host

_LIFETIME_S = 120


@cache
def _build_folder():
    folder = tempfile.TemporaryDirectory()
    atexit.register(folder.cleanup)
    source = Path(__file__).with_name("linkemu.c")
    subprocess.run(["cc", "-O2", source, "-o", Path(folder.name, "linkemu"), "-lm"], check=True)
    return folder


def one_way(direction, spec):
    """The specs for down and up: `spec` for the load, and a wide link of equal delay back."""
    delay = dict(word.split("=") for word in spec.split(",")).get("delay", 0)
    back = f"rate=100,delay={delay}"
    return (spec, back) if direction == "down" else (back, spec)


class EmulatedLink(Namespaces):
    def __init__(self, down, up):
        self._specs = down, up
        tag = f"pg-{secrets.token_hex(4)}"
        self.client, self.server = self._hosts = Host(f"{tag}-c"), Host(f"{tag}-s")

    def _build(self):
        for host in (self.client, self.server):
            subprocess.run(["ip", "netns", "add", host.namespace], check=True)
            host.shell("ip link set lo up")
        program = Path(_build_folder().name, "linkemu")
        # A real link does not wait for a core.
        self.server.spawn("nice", "-n", -15, program, *self._specs, _LIFETIME_S).wait_for_text(
            "ready"
        )
        self.server.shell(f"ip link set dev up netns {self.client.namespace}")
        for host, device, own, peer in (
            (self.client, "up", CLIENT, SERVER),
            (self.server, "down", SERVER, CLIENT),
        ):
            host.shell(
                f"ip addr add {own} peer {peer} dev {device}\n"
                f"ip link set dev {device} txqueuelen 10000 up"
            )
