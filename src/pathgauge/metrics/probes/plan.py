"""From the entries that a user names, and the options given, to the streams that serve them."""

from collections.abc import Iterable, Mapping
from typing import Any

from msgspec import Struct
from msgspec.structs import asdict, replace

from pathgauge.metrics.probes.entries import Probes, RegistryEntry

_GAP_LIMIT_IN_MEANS = 30  # as in the draft's suggestions, where an entry leaves it open


class Planned(Struct, frozen=True):
    entry: RegistryEntry
    probes: Probes
    deviations: list[str]


def plan_entry(entry: RegistryEntry, changes: Mapping[str, Any]) -> Planned:
    assert entry.probes
    probes = replace(entry.probes, **changes)
    if probes.schedule == "poisson" and probes.interval_s != entry.probes.interval_s:
        probes = replace(probes, gap_limit_s=None)
    if probes.schedule == "poisson" and probes.gap_limit_s is None:
        probes = replace(probes, gap_limit_s=_GAP_LIMIT_IN_MEANS * probes.interval_s)
    used = asdict(probes)
    deviations = [
        f"{name} is {'ephemeral' if used[name] is None else format(used[name], 'g')}, not {fixed:g}"
        for name, fixed in asdict(entry.probes).items()
        if fixed is not None and used[name] != fixed and name not in entry.run_time
    ]
    return Planned(entry, probes, deviations)


def streams_of(plan: Iterable[Planned]) -> list[Probes]:
    return list(dict.fromkeys(planned.probes for planned in plan))
