"""64-bit NTP timestamps (RFC 5905 §6). Whole nanoseconds survive the round trip."""

from pathgauge.base.units import NS_PER_S

UNIX_EPOCH_S = 2_208_988_800
_ERA_NS = NS_PER_S << 32


def to_ntp(wall_ns: int) -> int:
    return (((wall_ns + UNIX_EPOCH_S * NS_PER_S << 32) + NS_PER_S // 2) // NS_PER_S) % 2**64


def from_ntp(timestamp: int, near_ns: int) -> int:
    """The seconds wrap in 2036: this takes the era that is nearest to `near_ns`."""
    wall_ns = (timestamp * NS_PER_S + 2**31 >> 32) - UNIX_EPOCH_S * NS_PER_S
    return wall_ns + (near_ns - wall_ns + _ERA_NS // 2) // _ERA_NS * _ERA_NS
