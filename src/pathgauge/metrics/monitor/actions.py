"""What a monitor's driver is told to do. It carries the actions out in their order."""

from typing import Literal, NamedTuple

from msgspec import Struct

from pathgauge.base.report import Report
from pathgauge.metrics.evidence.records import Record

SERVER = 0  # the number of the first target. Those from --also follow.


class Way(NamedTuple):
    """One kind of probe to one address."""

    target: int
    protocol: Literal["reflector", "ping"]
    address: str


class SendProbe(Struct, gc=False):
    way: Way
    serial: int
    renew: bool  # on a new socket, and with the key as it is now


class AskAddress(Struct):
    """Ask the reflector for the address that it sees. The question counts in no figure."""

    way: Way


class CloseWay(Struct):
    way: Way


class SendHop(Struct, gc=False):
    """A probe towards the address, in one flow, that expires at this hop."""

    address: str
    hop: int
    serial: int


class CloseHops(Struct):
    """The next probe towards this address takes a new socket."""

    address: str


class AskRouter(Struct):
    """Get a sign of life from the home's last router, by a means that its ICMP limit spares."""

    towards: str
    address: str | None  # None for this host's gateway
    serial: int


class LookUp(Struct):
    target: int


class CheckDisk(Struct):
    pass


class StartTest(Struct):
    """Not before the earlier actions are on the disk."""

    module: str
    limit_mbps: int | None


class Save(Struct):
    records: list[Report | Record]
    month: str = ""
    cost_bytes: int = 0


class RememberUplinks(Struct):
    state: str


class Retime(Struct):
    """The clock was wrong. Move all that this run has saved."""

    step_ms: int
    old_month: str
    new_month: str


class Notice(Struct):
    text: str


Action = (
    SendProbe
    | AskAddress
    | CloseWay
    | SendHop
    | CloseHops
    | AskRouter
    | LookUp
    | CheckDisk
    | StartTest
    | Save
    | RememberUplinks
    | Retime
    | Notice
)
