"""What the path did to the load's ECN bits, in one direction."""

from collections.abc import Iterator, Sequence

from pathgauge.base.caveats import Caveat
from pathgauge.metrics.capacity.record import FlowRecord
from pathgauge.metrics.capacity.settings import ECT_BITS, Direction, Settings


def _why_not_granted(asked: Settings) -> str:
    if asked.ecn not in ECT_BITS.values() or not asked.ce_threshold:
        return "that needs ECT(0) or ECT(1), and a CE threshold"
    if asked.wire != "rfc9946" or asked.auth_mode > 1:
        return "that needs --wire rfc9946 and --auth-mode 1"
    return "the server did not grant it. A pathgauge server needs --allow-ecn"


def ecn_warnings(
    direction: Direction, asked: Settings | None, records: Sequence[FlowRecord]
) -> Iterator[Caveat]:
    way = f"{direction}stream"
    marked = [record for record in records if record.settings.ce_threshold]
    if asked and asked.ecn and len(marked) < len(records):
        yield Caveat("ecn_not_checked", f"ECN was not checked {way}: {_why_not_granted(asked)}.")
    if not marked:
        return
    sent, other = (1, 0) if marked[0].settings.ecn == ECT_BITS["ect1"] else (0, 1)
    change = f"ECT({sent}) to ECT({other})"
    if is_bleached := any(record.ecn_bleached for record in marked):
        message = f"The path cleared the load's ECN bits {way}, so it cannot signal congestion."
        yield Caveat("ecn_bleached", message)
    if any(record.ect_changed for record in marked):
        message = f"The path changed {change} {way}, so an L4S queue takes it for the wrong kind."
        yield Caveat("ecn_changed", message)
    elif not is_bleached and any(record.ect_changed is None for record in marked):
        message = f"A change from {change} was not checked {way}: the receiver did not report it."
        yield Caveat("ecn_not_checked", message)
