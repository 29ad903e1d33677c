"""Sorts results by access line, where no interface or source address was given."""

from collections.abc import Sequence
from ipaddress import ip_interface
from itertools import groupby, pairwise

# If this share of the address changes are repeats, the results come from several lines. A
# provider's address pool seldom produces the same change twice.
_MIN_REPEATED_SHARE = 0.25


def network_of(end: str) -> str | None:
    """An end's IPv4 address, or its IPv6 /64, within which a host changes its address daily."""
    has_port = end.startswith("[") or end.count(":") == 1
    address = (end.rpartition(":")[0] if has_port else end).strip("[]").partition("%")[0]
    try:
        return str(ip_interface(f"{address}/64").network) if ":" in address else address
    except ValueError:
        return None


def _alternate(networks: Sequence[str]) -> bool:
    """A line that gets a new address does not go back and forth. Two lines in use together do."""
    changes = list(pairwise(network for network, _ in groupby(networks)))
    repeats = len(changes) - len(set(changes))
    return repeats >= max(1, _MIN_REPEATED_SHARE * len(changes))


def name_lines(networks: Sequence[str | None]) -> dict[str | None, str]:
    """For each network of some runs, oldest first: its line's name, or "" if all are one line."""
    known = [each for each in networks if each]
    by_version = {
        version: found
        for version in (4, 6)
        if (found := [each for each in known if (":" in each) == (version == 6)])
    }
    names: dict[str | None, str] = {}
    for version, found in by_version.items():
        usual = f"over IPv{version}" if len(by_version) > 1 else ""
        are_apart = _alternate(found)
        names |= {each: f"from {each}" if are_apart else usual for each in found}
    return names | {None: "on a line that is not recorded" if any(names.values()) else ""}
