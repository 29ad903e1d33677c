"""Numbers with units, as people type them in flags and in files."""

import re
from collections.abc import Mapping
from decimal import Decimal

_QUANTITY = re.compile(r"(\d+(?:\.\d*)?|\.\d+)\s*([a-z%/]*)", re.IGNORECASE | re.ASCII)
MBPS_BY_UNIT = {"": "1"} | {
    prefix + suffix: factor
    for prefix, factor in {"k": "0.001", "m": "1", "g": "1000"}.items()
    for suffix in ("", "bit", "bits", "bit/s", "bits/s", "bps", "b/s")
}


def parse_quantity(text: str, factors: Mapping[str, str]) -> float | None:
    """The number times its unit's factor, or None. Factors are text, so that they are exact."""
    match = _QUANTITY.fullmatch(text)
    # "MB/s" would be bytes, and so eight times the rate.
    if not match or match[2].lower() not in factors or re.search("B(ps|/s)", text):
        return None
    return float(Decimal(match[1]) * Decimal(factors[match[2].lower()]))
