"""The registry as data: RFC 8912's 26 entries, and every entry of its first draft."""

from typing import Literal

from msgspec import Struct

from pathgauge.base.errors import OptionError

Quantity = Literal[
    "round_trip", "round_trip_loss", "one_way", "one_way_loss", "variation", "burst_discards"
]
Statistic = Literal["p95", "mean", "min", "max", "deviation", "ratio", "raw", "count", "singleton"]
Unit = Literal["s", "%", "logical", "packets"]
TwampMode = Literal["open", "authenticated", "encrypted", "mixed"]


class Probes(Struct, frozen=True, kw_only=True):
    """A stream and its packets. Entries with equal ones share a run."""

    protocol: Literal["stamp", "twamp", "echo", "icmp", "dns"]
    schedule: Literal["periodic", "poisson", "send_on_receive"]
    interval_s: float  # incT, or the mean gap
    gap_limit_s: float | None = None  # Trunc
    start_window_s: float | None = None  # dT
    payload_bytes: int | None = None
    timeout_s: float = 3.0  # Tmax
    dscp: int = 0
    hop_limit: int = 255
    source_port: int | None = None
    destination_port: int | None = None


class RegistryEntry(Struct, frozen=True, kw_only=True):
    key: str  # the id as text, or a label of ours for an entry of the draft
    id: int | None
    name: str
    source: str
    command: str
    quantity: Quantity
    statistic: Statistic
    unit: Unit
    with_raw: bool = False  # its output includes the singletons
    probes: Probes | None  # None for a passive entry
    run_time: tuple[str, ...] = ()  # the parameters that it leaves open


_STREAM = ("interval_s", "gap_limit_s", "start_window_s")
_DNS_PORTS = {"source_port": 53, "destination_port": 53}
_DNS = Probes(protocol="dns", schedule="poisson", interval_s=0.5, timeout_s=5.0, **_DNS_PORTS)
_ICMP = Probes(protocol="icmp", schedule="send_on_receive", interval_s=0.1, payload_bytes=32)
_ONE_WAY: tuple[Statistic, ...] = ("p95", "mean", "min", "max", "deviation")
_RFC_WORDS = {"p95": "95Percentile", "deviation": "StdDev", "ratio": "LossRatio"}
_DRAFT_WORDS = {"p95": "Percentile95", "deviation": "Std_Dev"}
_UNIT_WORDS = {"s": "Seconds", "%": "Percent", "logical": "Logical"}


def _periodic(payload_bytes: int) -> Probes:
    return Probes(
        protocol="stamp",
        schedule="periodic",
        interval_s=0.02,
        start_window_s=1.0,
        payload_bytes=payload_bytes,
    )


def _poisson(payload_bytes: int, protocol: Literal["stamp", "echo"] = "stamp") -> Probes:
    return Probes(
        protocol=protocol,
        schedule="poisson",
        interval_s=1.0,
        gap_limit_s=30.0,
        payload_bytes=payload_bytes,
    )


def _command(key: str, probes: Probes | None) -> str:
    if probes is None:
        return "pathgauge rtp FILE"
    is_dns = probes.protocol == "dns"
    return f"pathgauge {'dns NAME --source-port 53' if is_dns else f'latency HOST --metric {key}'}"


def _published() -> list[RegistryEntry]:
    Output = tuple[str, Quantity, Statistic, Unit]
    one_way: list[Output] = [("OWDelay", "one_way", each, "s") for each in _ONE_WAY]
    one_way.append(("OWLoss", "one_way_loss", "ratio", "%"))
    loss: Output = ("RTLoss", "round_trip_loss", "ratio", "%")
    icmp: list[Output] = [("RTDelay", "round_trip", each, "s") for each in _ONE_WAY[1:4]]
    dns: list[Output] = [
        ("RTDNS", "round_trip", "raw", "s"),
        ("RLDNS", "round_trip_loss", "raw", "logical"),
    ]
    sections: list[tuple[str, Probes, tuple[str, ...], list[Output]]] = [
        ("UDP-Periodic", _periodic(100), (), [("RTDelay", "round_trip", "p95", "s"), loss]),
        ("UDP-Periodic", _periodic(200), (), [("OWPDV", "variation", "p95", "s")]),
        ("UDP-Poisson", _DNS, _STREAM, dns),
        ("UDP-Poisson-Payload250B", _poisson(250), (), one_way),
        ("UDP-Periodic20m-Payload142B", _periodic(142), (), one_way),
        ("ICMP-SendOnRcv", _ICMP, _STREAM, [*icmp, loss]),
    ]
    entries: list[RegistryEntry] = []
    for section, (method, probes, run_time, outputs) in enumerate(sections, 4):
        for metric, quantity, statistic, unit in outputs:
            number, word = len(entries) + 1, _RFC_WORDS.get(statistic, statistic.title())
            entries.append(
                RegistryEntry(
                    key=str(number),
                    id=number,
                    name=f"{metric}_Active_IP-{method}_RFC8912sec{section}_{_UNIT_WORDS[unit]}_{word}",
                    source=f"RFC 8912 §{section}",
                    command=_command(str(number), probes),
                    quantity=quantity,
                    statistic=statistic,
                    unit=unit,
                    with_raw=statistic == "raw",
                    probes=probes,
                    run_time=run_time,
                )
            )
    return entries


def _passive(number: int, method: str, quantity: Quantity, statistic: Statistic) -> RegistryEntry:
    metric, unit = ("RTDelay", "Seconds") if quantity == "round_trip" else ("RTLoss", "Packet")
    return RegistryEntry(
        key=str(number),
        id=number,
        name=f"{metric}_Passive_IP-{method}_RFC8912sec10_{unit}_{statistic.title()}",
        source="RFC 8912 §10",
        command="pathgauge tcp FILE",
        quantity=quantity,
        statistic=statistic,
        unit="s" if quantity == "round_trip" else "packets",
        probes=None,
    )


def _draft(
    section: int, name: str, quantity: Quantity, statistic: Statistic, probes: Probes | None
) -> RegistryEntry:
    key = f"draft-{section}" + (f"-{statistic}" if quantity == "one_way" else "")
    return RegistryEntry(
        key=key,
        id=None,
        name=name,
        source=f"draft-morton-ippm-initial-registry-00 §{section}",
        command=_command(key, probes),
        quantity=quantity,
        statistic=statistic,
        unit="s" if probes else "packets",
        with_raw=section <= 6,
        probes=probes,
        run_time=() if section in (5, 11) else _STREAM,
    )


def _drafted() -> list[RegistryEntry]:
    """The draft gives two entries no name: those that start with "pathgauge" are our labels."""
    round_trip = "Act_IP_UDP_Round-trip_Delay_Raw_95th-percentile_Poisson"
    variation = "Act_IP-UDP-One-way-pdv-95th-percentile-Poisson"
    entries = [
        _draft(4, round_trip, "round_trip", "p95", _poisson(16, "echo")),
        _draft(5, variation, "variation", "p95", _poisson(200)),
        _draft(6, "pathgauge_Draft_DNS_Response_Time", "round_trip", "p95", _DNS),
    ]
    for section, stream, probes in (
        (7, "Poisson", _poisson(250)),
        (8, "Periodic-var", _periodic(142)),
    ):
        for statistic in _ONE_WAY:
            word = _DRAFT_WORDS.get(statistic, statistic.title())
            name = f"Act_IP_UDP_{stream}_UDP-Payload-{probes.payload_bytes}_One-way_Delay_{word}"
            entries.append(_draft(section, name, "one_way", statistic, probes))
    discards = "pathgauge_Draft_RTCP-XR_Packets_Discarded_in_Bursts"
    return [*entries, _draft(11, discards, "burst_discards", "count", None)]


TCP_ENTRIES = (
    _passive(22, "TCP", "round_trip", "mean"),
    _passive(23, "TCP", "round_trip", "min"),
    _passive(24, "TCP", "round_trip", "max"),
    _passive(25, "TCP-HS", "round_trip", "singleton"),
    _passive(26, "TCP", "round_trip_loss", "count"),
)
ENTRIES = (*_published(), *TCP_ENTRIES, *_drafted())


def find_entry(wanted: int | str) -> RegistryEntry:
    text = str(wanted).strip().lower()[:200]
    for entry in ENTRIES:
        if text in (entry.key, entry.name.lower()):
            return entry
    hint = "`pathgauge registry` lists the ids and names."
    raise OptionError("metrics", f"cannot be {str(wanted)[:80]!r}", hint)
