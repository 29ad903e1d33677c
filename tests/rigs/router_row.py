"""A client, a row of Linux routers with the default ICMP limits, and a server, in namespaces.

Hop 0 is the client, and the last hop is the server. Link n leads from hop n - 1 to hop n. Each
interface is named for the direction of the packets that leave by it: `up` is towards the server.
"""

import secrets
import subprocess
import sys
import tempfile
from pathlib import Path
from random import Random

from tests.rigs.lab import DIRECTIONS, Namespaces
from tests.rigs.processes import Host

_OPPOSITE = {"up": "down", "down": "up"}
_FAMILIES = (4, 6)
# Added to a link's number, for the links beside the row.
_TWIN_NET, _UPLINK_NET, _TUNNEL_NET = 100, 150, 200
_ICMP_ERRORS = (
    "icmp type { destination-unreachable, time-exceeded }",
    "icmpv6 type { destination-unreachable, time-exceeded }",
)
_SETTINGS = """
cd /proc/sys/net; echo 1 > ipv4/ip_forward; echo 1 > ipv6/conf/all/forwarding
echo 0 > ipv4/conf/all/rp_filter; echo 0 > ipv4/conf/default/rp_filter
echo 0 > ipv6/conf/default/accept_dad; echo 1 0 > ipv4/ping_group_range
"""
# Nobody may still read every file, because Python and the source may be in root's home.
_AS_NOBODY = (
    *("setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"),
    *("--inh-caps=+dac_read_search", "--ambient-caps=+dac_read_search"),
)


def address_of(hop, family=4, end=2):
    """With which a hop answers. End 1 is the other end of its link, so `(1, 4, 1)` is the client."""
    return f"198.18.{hop}.{end}" if family == 4 else f"2001:db8:{hop}::{end}"


def _network(link, family):
    return address_of(link, family, 0) + ("/24" if family == 4 else "/64")


def _mac(link, end):
    return f"02:00:00:00:{link:02x}:{end:02x}"


def _interface(device, link, end):
    """Lines for `ip -batch`. Neighbours are fixed, so that no fault can hit ARP in place of IP."""
    return [
        f"link set dev {device} address {_mac(link, end)} up",
        f"address add {address_of(link, 4, end)}/24 dev {device}",
        f"address add {address_of(link, 6, end)}/64 dev {device} nodad",
        *(
            f"neighbour add {address_of(link, e, 3 - end)} lladdr {_mac(link, 3 - end)} dev {device}"
            for e in _FAMILIES
        ),
    ]


def _routes(links, via_link, end):
    """To those links, or with None the default, by way of one end of another link."""
    return [
        f"route replace {network} via {address_of(via_link, family, end)}"
        for family, default in zip(_FAMILIES, ("0.0.0.0/0", "::/0"), strict=True)
        for network in ([default] if links is None else [_network(e, family) for e in links])
    ]


def _batch(host, lines, program="ip -batch -", before=""):
    host.shell("\n".join([before, f"{program} <<'END'", *lines, "END"]))


class _Client(Host):
    """Has its own `resolv.conf` and `hosts`, which the private mounts of `ip netns exec` allow."""

    def __init__(self, namespace, folder, user=()):
        super().__init__(namespace)
        mounts = (f"mount --bind {folder}/{e} /etc/{e}; " for e in ("resolv.conf", "hosts"))
        self._prefix += ["sh", "-ec", "".join(mounts) + 'exec "$@"', "sh", *user]


class RouterRow(Namespaces):
    def __init__(self, routers=5, nat=True):
        self.links = routers + 1
        self.target, self.target6 = (address_of(self.links, e) for e in _FAMILIES)
        self._has_nat = nat
        self._delays_ms = {}

    def __enter__(self):
        self._tag, self._folder = f"pg-{secrets.token_hex(4)}", tempfile.TemporaryDirectory()
        Path(self._folder.name, "resolv.conf").write_text("nameserver 127.0.0.1\n")
        self.name_hops({})
        self.client = _Client(f"{self._tag}-0", self._folder.name)
        # The client, for a user without root or ping permission.
        self.nobody = _Client(self.client.namespace, self._folder.name, _AS_NOBODY)
        self.hops = [self.client, *(Host(f"{self._tag}-{e + 1}") for e in range(self.links))]
        self.server, self._hosts = self.hops[-1], list(self.hops)
        return super().__enter__()

    def __exit__(self, *_):
        for host in (self.nobody, *self._hosts):
            host.end_processes()
        script = "".join(f"netns del {each.namespace}\n" for each in self._hosts)
        subprocess.run(
            ["ip", "-force", "-batch", "-"], input=script, text=True, capture_output=True
        )
        self._folder.cleanup()

    def _build(self):
        _batch(Host(), [f"netns add {each.namespace}" for each in self.hops])
        for hop, host in enumerate(self.hops):
            lines = ["link set lo up"]
            if hop:
                lines += _interface("down", hop, 2) + _routes(range(1, hop), hop, 1)
            if hop < self.links:
                peer = f"peer name down netns {self.hops[hop + 1].namespace}"
                lines += [f"link add name up type veth {peer}", *_interface("up", hop + 1, 1)]
            if hop < self.links - 1:  # so the last router has no route to anything else
                lines += _routes(None, hop + 1, 2)
            if hop == self.links:
                lines += _routes(None, hop, 1)
            _batch(host, lines, before=_SETTINGS)
        for host, device in ((self.client, "up"), (self.server, "down")):
            host.shell(f"ethtool -K {device} tx-udp-segmentation off")  # as in `Lab.offload`
        if self._has_nat:
            rule = 'meta nfproto ipv4 oifname "up*" masquerade fully-random'
            self._rules(1, "nat", "nat hook postrouting priority 100", rule)

    def addresses(self, family=4):
        return [address_of(hop, family) for hop in range(1, self.links + 1)]

    def name_server(self, name):
        """Gives the server a name for both its addresses, in the client's `hosts` file."""
        with Path(self._folder.name, "hosts").open("a") as hosts:
            hosts.write(f"{self.target} {name}\n{self.target6} {name}\n")

    def name_hops(self, names):
        """Writes the client's `hosts` file. Its resolver is 127.0.0.1, where nothing listens."""
        lines = [f"{address_of(hop)} {name}\n" for hop, name in names.items()]
        Path(self._folder.name, "hosts").write_text("127.0.0.1 localhost\n" + "".join(lines))

    def permit_ping(self):
        self.client.shell("echo 0 65534 > /proc/sys/net/ipv4/ping_group_range")

    def _rules(self, hop, chain, hook, *rules):
        lines = ["add table inet row", f"add chain inet row c-{chain} {{ type {hook}; }}"]
        lines += [f"add rule inet row c-{chain} {each}" for each in rules]
        _batch(self.hops[hop], lines, "nft -f -")

    def sender(self, link, direction):
        """The host whose interface `direction` feeds the link."""
        return self.hops[link - (direction == "up")]

    # What a link does.

    def filter(self, link, rule, directions=DIRECTIONS, chain="link"):
        """An nftables rule for the packets that have crossed the link."""
        for each in directions:
            arrival = f'iifname "{_OPPOSITE[each]}*" {rule}'
            hop = link - (each == "down")
            self._rules(hop, chain, "filter hook prerouting priority -300", arrival)

    def shape(self, link, mbps, directions=DIRECTIONS, queue_ms=50):
        """An IP-layer rate with one FIFO queue."""
        shaper = f"tbf rate {int(mbps * 1000)}kbit burst {max(int(mbps * 625), 1600)}"
        for each in directions:
            self.sender(link, each).shell(
                f"tc qdisc replace dev {each} root handle 1: stab overhead -14 "
                f"{shaper} latency {queue_ms}ms"
            )

    def shape_two_queues(self, link, mbps, direction, match, queue_ms=50):
        """IPv4 packets that fit the u32 `match` wait in a queue, and all others pass it."""
        rate, device = f"{int(mbps * 1000)}kbit", f"dev {direction}"
        lines = [
            f"qdisc replace {device} root handle 1: stab overhead -14 htb default 2",
            f"class add {device} parent 1: classid 1:1 htb rate {rate} quantum 1500",
            f"class add {device} parent 1: classid 1:2 htb rate {rate} quantum 1500",
            f"qdisc add {device} parent 1:1 bfifo limit {int(mbps * queue_ms * 125)}",
            *(f"filter add {device} parent 1: protocol ip u32 {e} flowid 1:1" for e in match),
        ]
        _batch(self.sender(link, direction), lines, "tc -batch -")

    def police(self, link, mbps, directions=DIRECTIONS):
        """A rate limit with a burst of 10 ms and no queue, for packets of 1250 bytes."""
        limit = f"limit rate over {int(mbps * 100)}/second burst {max(int(mbps), 5)} packets"
        self.filter(link, f"{limit} drop", directions)

    def lose(self, link, ratio, directions=DIRECTIONS):
        self.filter(link, f"numgen random mod 10000 lt {round(ratio * 10000)} drop", directions)

    def lose_seeded(self, link, ratio, directions=DIRECTIONS):
        """Random loss that hits the same probes and answers in every run."""
        for each in directions:
            lost = ", ".join(
                map(str, Random(f"{link} {each}").sample(range(400), round(400 * ratio)))
            )
            self.filter(link, f"meta nfproto ipv4 numgen inc mod 400 {{ {lost} }} drop", [each])

    def reject(self, hop):
        self._rules(hop, "firewall", "filter hook forward priority 0", "meta l4proto udp reject")

    def cut(self, link, directions=DIRECTIONS):
        """The link loses everything, and no interface goes down."""
        self.filter(link, "drop", directions, chain="cut")

    def mend(self, link):
        for hop in (link - 1, link):
            self._rules(hop, "cut", "filter hook prerouting priority -300")
            self.hops[hop].shell("nft flush chain inet row c-cut")

    def heal(self):
        """Ends every loss, rejection and delay."""
        for hop, host in enumerate(self.hops):
            host.shell(
                "for chain in link firewall; do nft flush chain inet row c-$chain || true; done"
            )
            for device in DIRECTIONS:
                if self._delays_ms.pop((hop + (device == "up"), _OPPOSITE[device]), None):
                    host.shell(f"tc qdisc del dev {device} clsact")

    def _divert(self, hop, device, script, arguments, source=None):
        """Passes what arrives on a device through a program, before the hop's IP layer sees it."""
        host, tun = self.hops[hop], f"{device}-{'icmp' if source else 'link'}"
        host.spawn(sys.executable, Path(__file__).with_name(script), tun, *arguments).wait_for_text(
            "ready"
        )
        matches = {"all": "u32 0 0"}
        if source:
            matches = {"ip": f"ip src {address_of(source)}"}
            matches["ipv6"] = f"ip6 src {address_of(source, 6)}"
        lines = [f"qdisc replace dev {device} clsact"] + [
            f"filter add dev {device} ingress protocol {protocol} prio {at} "
            f"u32 match {match} action mirred egress redirect dev {tun}"
            for at, (protocol, match) in enumerate(matches.items(), 1 if source else 3)
        ]
        _batch(host, lines, "tc -batch -", before=f"ip link set {tun} txqueuelen 10000 up")

    def delay(self, link, delay_ms, directions=DIRECTIONS):
        """By that much in each of the directions."""
        for each in directions:
            self._delays_ms[link, each] = delay_ms
            self._divert(link - (each == "down"), _OPPOSITE[each], "delay_line.py", (delay_ms, 1))

    # What a router does with its own answers.

    def _drop_answers(self, hop, condition=""):
        rules = (f"{each} {condition} drop" for each in _ICMP_ERRORS)
        self._rules(hop, "answers", "filter hook output priority 0", *rules)

    def silence(self, hop):
        self._drop_answers(hop)

    def limit_answers(self, hop, per_second=1, burst=1):
        self._drop_answers(hop, f"limit rate over {per_second}/second burst {burst} packets")

    def withhold_answers(self, hop, ratio):
        self._drop_answers(hop, f"numgen random mod 10000 lt {round(ratio * 10000)}")

    def answer_slowly(self, hop, delay_ms):
        """Call it after `delay` for the same link."""
        delay_ms += self._delays_ms.get((hop, "down"), 0)
        self._divert(hop - 1, "up", "delay_line.py", (delay_ms, 1), source=hop)

    def quote_only(self, hop, quoted_bytes=8):
        """Of what follows a probe's IPv4 header. RFC 792 asks for no more than 8 bytes."""
        self._divert(hop - 1, "up", "short_quotes.py", (quoted_bytes,), source=hop)

    # Other routes.

    def add_twin(self, hop):
        """ECMP: the hop before spreads its flows over this router and a twin, whose address it is."""
        near, far = _TWIN_NET + hop, _TWIN_NET + hop + 1
        before, twin, after = self.hops[hop - 1], Host(f"{self._tag}-t{hop}"), self.hops[hop + 1]
        self._hosts.append(twin)
        Host().shell(f"ip netns add {twin.namespace}")
        lines = [
            f"link add name down type veth peer name up2 netns {before.namespace}",
            f"link add name up type veth peer name down2 netns {after.namespace}",
            *_interface("down", near, 2) + _routes(range(1, hop), near, 1),
            *_interface("up", far, 1) + _routes(None, far, 2),
        ]
        _batch(twin, lines, before=_SETTINGS)
        _batch(after, _interface("down2", far, 2))
        _batch(before, _interface("up2", near, 1))
        for family in _FAMILIES:
            ways = " ".join(f"nexthop via {address_of(each, family)}" for each in (hop, near))
            before.shell(
                f"echo 1 > /proc/sys/net/ipv{family}/fib_multipath_hash_policy\n"
                f"ip -{family} route replace default {ways}"
            )
        return {family: address_of(near, family) for family in _FAMILIES}

    def add_uplink(self):
        """Another provider's routers, from hop 1 to the last router. Returns the home's address there."""
        last = self.links - 1
        added = [Host(f"{self._tag}-u{hop}") for hop in range(2, last)]
        self._hosts += added
        _batch(Host(), [f"netns add {each.namespace}" for each in added])
        hosts = [self.hops[1], *added, self.hops[last]]
        links = range(_UPLINK_NET + 2, _UPLINK_NET + last + 1)
        for link, near, far in zip(links, hosts, hosts[1:], strict=False):
            far.shell(_SETTINGS)
            lines = [f"link add name up2 type veth peer name down2 netns {far.namespace}"]
            lines += _interface("up2", link, 1)
            _batch(near, lines + (_routes(None, link, 2) if near in added else []))
            _batch(far, _interface("down2", link, 2) + _routes(range(links[0], link), link, 1))
        return address_of(links[0], end=1)

    def use_uplink(self, is_added):
        _batch(self.hops[1], _routes(None, 2 + _UPLINK_NET * is_added, 2))

    def reconnect(self):
        """The home's router gets another IPv4 address from the same provider, which is returned."""
        old, new = address_of(2, end=1), address_of(2, end=77)
        _batch(self.hops[2], [f"neighbour add {new} lladdr {_mac(2, 1)} dev down"])
        promote = "echo 1 > /proc/sys/net/ipv4/conf/up/promote_secondaries"
        lines = [f"address add {new}/24 dev up", f"address del {old}/24 dev up"]
        _batch(self.hops[1], lines, before=promote)
        return new

    def tunnel(self, first_hop, last_hop):
        """VXLAN hides the routers between the two. Returns the addresses of the tunnel's far end."""
        link = _TUNNEL_NET + last_hop
        ends = address_of(first_hop + 1, end=1), address_of(last_hop)
        vxlan = "link add name {} mtu 1450 type vxlan id 1 dstport 4789 local {} remote {}"
        entry = [f"route add {ends[1]} via {address_of(first_hop + 1)}"]
        entry += [vxlan.format("up-vx", *ends), *_interface("up-vx", link, 1)]
        _batch(self.hops[first_hop], entry + _routes(None, link, 2))
        way_out = [f"route add {ends[0]} via {address_of(last_hop, end=1)}"]
        way_out += [vxlan.format("down-vx", *ends[::-1]), *_interface("down-vx", link, 2)]
        _batch(self.hops[last_hop], way_out + _routes(range(1, first_hop + 1), link, 1))
        return {family: address_of(link, family) for family in _FAMILIES}
