"""-S: our rate table, in udpst's columns."""

import click
from msgspec.structs import astuple

from pathgauge.cli.compat import exit_codes
from pathgauge.cli.compat.flags import LAST_INDEX, Flags
from pathgauge.cli.compat.output import udpst_text
from pathgauge.cli.compat.output.udpst_figures import payload_bytes
from pathgauge.metrics.capacity.load import IPV4_HEADER_BYTES, IPV6_HEADER_BYTES
from pathgauge.metrics.capacity.rates import GIGABIT_ROW, row_mbps
from pathgauge.protocols.udpstp.sending_rate import describe_rate


def show_rates(flags: Flags) -> int:
    is_ipv6, jumbo = flags.ip_version == 6, not flags.no_jumbo
    _, usual_bytes, most_bytes = payload_bytes(False, flags.traditional_mtu, jumbo)
    shrink_bytes = IPV6_HEADER_BYTES - IPV4_HEADER_BYTES if is_ipv6 else 0
    lines = [
        udpst_text.banner(flags),
        f"Sending Rate Table for IPv{flags.ip_version or 4}",
        "Index) TxInt(us) Payload Burst  + TxInt(us) Payload Burst   Add-On  = Mbps(L3/IP)",
    ]
    for row in range(LAST_INDEX + 1):
        packet_bytes = (most_bytes if row > GIGABIT_ROW else usual_bytes) + IPV4_HEADER_BYTES
        rate = astuple(describe_rate(row_mbps(row), packet_bytes))
        first, second = (
            f"{interval_us:8} {max(0, size - shrink_bytes):8} {burst:5}"
            for interval_us, size, burst in (rate[:3], rate[3:6])
        )
        lines.append(f"{row:5}) {first}  + {second} {rate[6]:8}  = {row_mbps(row):10.2f}")
    click.echo("\n".join(lines))
    return exit_codes.SUCCESS
