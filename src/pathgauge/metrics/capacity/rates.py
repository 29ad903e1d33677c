"""The sending rate table of RFC 9097 §8.1, as arithmetic."""

GIGABIT_ROW = 1000
TEN_GIGABIT_ROW = 1090
LAST_ROW = 1180
MAX_MBPS = 100_000.0


def row_mbps(row: int) -> float:
    """0.5, then steps of 1 Mbit/s to 1 Gbit/s, of 100 Mbit/s to 10 Gbit/s, and of 1 Gbit/s."""
    if row <= GIGABIT_ROW:
        return float(row) or 0.5
    if row <= TEN_GIGABIT_ROW:
        return 1000.0 + 100 * (row - GIGABIT_ROW)
    return 10_000.0 + 1000 * (row - TEN_GIGABIT_ROW)


def row_at_most(mbps: float) -> int:
    """The highest row whose rate is not above `mbps`, or row 0."""
    if mbps < 1000:
        return max(0, int(mbps))
    if mbps < 10_000:
        return GIGABIT_ROW + int((mbps - 1000) // 100)
    return TEN_GIGABIT_ROW + int((mbps - 10_000) // 1000)


def split_rate(mbps: float, flows: int) -> list[float]:
    """Table rates for some flows, whose sum comes as near to `mbps` from below as even shares do."""
    shares: list[float] = []
    for left in range(flows, 0, -1):
        shares.append(row_mbps(row_at_most((mbps - sum(shares)) / left)))
    return shares
