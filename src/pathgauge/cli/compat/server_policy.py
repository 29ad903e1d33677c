"""From a udpst server's flags to a `Server`."""

from collections.abc import Callable
from dataclasses import dataclass, field

from msgspec.structs import replace

from pathgauge import Server, ServerEvent
from pathgauge.cli.compat.flags import Flags
from pathgauge.host.addresses import look_up
from pathgauge.keys.key_file import load_keys
from pathgauge.keys.table import MAX_KEY_ID
from pathgauge.metrics.capacity.rates import row_mbps
from pathgauge.metrics.capacity.settings import Parameters
from pathgauge.net.capacity.hooks import Hooks

_MAX_TESTS = 256


@dataclass(kw_only=True)
class _Server(Server):
    flags: Flags
    hooks: Hooks = field(repr=False)

    def __post_init__(self) -> None:
        self._hooks = self.hooks
        super().__post_init__()

    def reload_keys(self) -> int:
        """With both -a and -K, the key of -a serves the ids that the file lacks."""
        keys = load_keys(self.key, None, range(MAX_KEY_ID + 1)) + load_keys(None, self.key_file, [])
        self._gate.set_keys(keys)
        return len({key.secret for key in keys})

    def grant(self, asked: Parameters, may_fix_rate: bool, cap_mbps: int | None) -> Parameters:
        """-m, -X and -I limit what a client asks for. -I does not limit where a search goes."""
        flags = self.flags
        marking = min(asked.dscp << 2 | asked.ecn, flags.marking)
        asked = replace(
            asked,
            dscp=marking >> 2,
            ecn=asked.ecn if marking & 3 == asked.ecn else 0,  # never bits that it did not ask for
            random_payload=asked.random_payload and flags.random_payload,
        )
        for name in ("rate_mbps", "start_rate_mbps"):
            if flags.index is not None and (mbps := getattr(asked, name)):
                asked = replace(asked, **{name: min(mbps, row_mbps(flags.index))})
        return super().grant(asked, may_fix_rate, cap_mbps)


def build_server(flags: Flags, hooks: Hooks, on_event: Callable[[ServerEvent], None]) -> Server:
    bind, port = {None: None, 4: "0.0.0.0", 6: "::"}[flags.ip_version], flags.port
    if flags.hosts:
        [(bind, port)] = flags.hosts
        if flags.ip_version:
            bind = look_up(bind, port, flags.ip_version)[0].sockaddr[0]
    return _Server(
        flags=flags,
        hooks=hooks,
        on_event=on_event,
        bind=bind,
        port=port,
        key=flags.key,
        key_file=flags.key_file,
        no_auth=flags.key is None and flags.key_file is None,
        wires=("rfc9946", "11"),
        udpst_extensions=True,
        allow_fixed_rate=True,
        max_bandwidth_mbps=flags.bandwidth_mbps or None,
        max_duration_s=flags.duration_s,
        max_tests=_MAX_TESTS,
        jumbo=not flags.no_jumbo,
        require_jumbo_bit=not flags.no_jumbo,
        require_traditional_mtu_bit=flags.traditional_mtu,
    )
