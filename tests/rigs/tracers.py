"""Runs mtr and scamper from PATH."""

import json


def start_mtr(host, target, *flags):
    return host.spawn("mtr", "--report", "--json", "--no-dns", *flags, target)


def mtr_hops(mtr):
    """The address of each hop, or None, and the loss in per cent that mtr shows for it."""
    hubs = mtr.wait().document["report"]["hubs"]
    return [(None if each["host"] == "???" else each["host"], each["Loss%"]) for each in hubs]


def scamper_addresses(host, target):
    command = f"trace -P icmp-paris -q 1 -w 1 {target}"
    lines = host.run("scamper", "-O", "json", "-I", command).stdout.splitlines()
    [trace] = (each for each in map(json.loads, lines) if each["type"] == "trace")
    by_hop = {each["probe_ttl"]: each["addr"] for each in trace["hops"]}
    return [by_hop.get(hop) for hop in range(1, max(by_hop) + 1)]
