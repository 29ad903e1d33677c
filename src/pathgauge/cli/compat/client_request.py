"""From a udpst client's flags to the arguments of `measure_capacity`."""

import threading
from collections.abc import Callable

from pathgauge import CapacityProgress, Key, UsageError
from pathgauge.cli.compat.flags import Flags
from pathgauge.host.addresses import show
from pathgauge.host.clock import read_clocks
from pathgauge.keys.key_file import read_key_file
from pathgauge.keys.table import key_to_send
from pathgauge.metrics.capacity.load import JUMBO_PACKET_BYTES
from pathgauge.metrics.capacity.rates import MAX_MBPS, row_mbps
from pathgauge.net.capacity.hooks import Hooks
from pathgauge.net.capacity.request import CapacityRequest


class _Request(CapacityRequest, frozen=True, kw_only=True):
    watch: Hooks

    @property
    def hooks(self) -> Hooks:
        return self.watch

    @property
    def may_ignore_marks(self) -> bool:
        return True

    @property
    def pins_size_bits(self) -> bool:
        return True

    def _check_whole_sub_intervals(self) -> None:
        """udpst takes any duration, and reports the sub-intervals that fit."""


def _key(flags: Flags) -> Key | None:
    if flags.key_file is None:
        return Key(flags.key, flags.key_id) if flags.key else None
    keys = read_key_file(flags.key_file)
    takes_the_only_one = len(keys) == 1 and not flags.key_id
    return key_to_send(keys, None if takes_the_only_one else flags.key_id, read_clocks().unix_s)


def client_request(
    flags: Flags,
    hooks: Hooks,
    on_progress: Callable[[CapacityProgress], None],
    stop: threading.Event,
) -> CapacityRequest:
    assert flags.direction
    count = flags.connections
    # udpst's index is each connection's; our rates are the whole test's.
    first_mbps = None if flags.index is None else row_mbps(flags.index) * count
    most_mbps = max(flags.bandwidth_mbps, count) if flags.bandwidth_mbps else None
    if first_mbps and first_mbps > (top_mbps := most_mbps or MAX_MBPS):
        message = f"-I comes to {first_mbps:g} Mbit/s, and the limit is {top_mbps:g}."
        hint = "Lower -I or -C" + (", or raise -B." if most_mbps else ".")
        raise UsageError("usage", message, hint)
    key = _key(flags)
    return _Request(
        [show(host) for host in flags.hosts],
        watch=hooks,
        on_progress=on_progress,
        stop=stop,
        wait_for_turn=False,
        direction=flags.direction,
        ip_version=flags.ip_version,
        key=key,
        key_id=key.id if key else None,
        connections=count,
        min_connections=flags.min_connections,
        max_bandwidth_mbps=most_mbps,
        jumbo=not flags.no_jumbo,
        packet_bytes=None if flags.no_jumbo else JUMBO_PACKET_BYTES,
        traditional_mtu=flags.traditional_mtu,
        rate_mbps=None if flags.index_is_start else first_mbps,
        start_rate_mbps=first_mbps if flags.index_is_start else None,
        duration_s=flags.duration_s,
        sub_interval_ms=flags.sub_interval_ms,
        feedback_interval_ms=flags.feedback_interval_ms,
        algorithm=flags.algorithm,
        low_delay_ms=flags.low_delay_ms,
        upper_delay_ms=flags.upper_delay_ms,
        one_way_delay=flags.one_way_delay,
        sequence_errors=flags.sequence_errors,
        count_reordering=flags.count_reordering,
        bad_reports=flags.bad_reports,
        fast_step_rows=flags.fast_step_rows,
        random_payload=flags.random_payload,
        dscp=flags.marking >> 2,
        ecn=flags.marking & 3,
        ce_threshold=flags.ce_threshold,
        held_sub_intervals=flags.first_mode_count * flags.holds_first_mode,
    )
