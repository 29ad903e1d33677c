"""udpst's plain text: the labels and figures that scripts look for."""

from collections.abc import Iterator, Mapping
from typing import Any

from pathgauge._version import __version__
from pathgauge.base.errors import Failure
from pathgauge.base.text import printable
from pathgauge.cli.compat.flags import Flags
from pathgauge.cli.compat.output.udpst_figures import Delays, Figures, Stretch, View, payload_bytes
from pathgauge.metrics.capacity.analysis.sub_intervals import end_s
from pathgauge.metrics.capacity.results import CapacityResult
from pathgauge.metrics.capacity.server_events import ServerEvent
from pathgauge.metrics.capacity.settings import Direction

_WAYS = {"down": "Downstream", "up": "Upstream"}


def banner(flags: Flags) -> str:
    is_ipv6 = flags.ip_version == 6
    _, usual_bytes, most_bytes = payload_bytes(is_ipv6, flags.traditional_mtu, not flags.no_jumbo)
    mode, versions = ("Client", "20") if flags.direction else ("Server", "11-20")
    return (
        f"UDP Speed Test\nSoftware Ver: pathgauge-{__version__}, Protocol Ver: {versions}\n"
        f"Mode: {mode}, Payload Default[Max]: {usual_bytes}[{most_bytes}], Auth: Available, "
        "Checksum: Off"
    )


def error_line(failure: Failure) -> str:
    return printable(f"ERROR: {failure.message} {failure.hint}".rstrip())


def heading(view: View, direction: Direction, inputs: Mapping[str, Any], is_auto: bool) -> str:
    index = str(inputs["StartSendingRateIndex"])
    if inputs["TestType"] == "Search":
        index = f"@{index}"
    return (
        "{prefix}{way} Test Int(sec): {TestInterval}, DelayVar Th(ms): {LowerThresh}-{UpperThresh} "
        "[{delay}], Trial Int(ms): {StatusFeedbackInterval}, Ignore OoO/Dup: {ignores}, "
        "Payload: {UDPPayloadContent},\n"
        "  ID: {ID}, SR Index: {index}, Cong. Th: {SlowAdjThresh}, HS Delta: {HighSpeedDelta}, "
        "SeqErr Th: {SeqErrThresh}, Algo: {RateAdjAlgorithm}, Conn: {NumberOfConnections}, "
        "DSCP+ECN: {marking}, CE Th: {CEThreshold}{interface}"
    ).format(
        prefix="[1]" if view.prefix else "",
        way=_WAYS[direction],
        delay="OWD" if inputs["IPDVEnable"] else "RTT",
        ignores="Enabled" if inputs["ReordDupIgnoreEnable"] else "Disabled",
        index="<Auto>" if is_auto else index,
        marking=inputs["DSCP"] << 2 | inputs["ECN"],
        interface=f", [{view.interface}]" if view.interface else "",
        **inputs,
    )


def _whole_ms(delays: Delays | None) -> str:
    return "/".join(str(round(each_ms or 0)) for each_ms in delays or (0, 0, 0))


def _rate(view: View, stretch: Stretch) -> str:
    interface = f" [{stretch.interface_mbps:.2f}]" if view.interface else ""
    return f"Mbps(L3/IP): {stretch.mbps:.2f}{interface}"


def _figures(view: View, stretch: Stretch) -> str:
    delivered = f"Delivered(%): {100 * stretch.share(stretch.total('datagrams')):6.2f}"
    if view.loss_ratio:
        delivered = f"LossRatio: {stretch.share(stretch.lost):.2E}"
    label = "Loss/OoO/Dup"
    counts = f"{stretch.lost}/{stretch.total('reordered')}/{stretch.total('duplicates')}"
    if stretch.last.ce_marks is not None:
        label, counts = f"{label}/CE", f"{counts}/{stretch.total('ce_marks')}"
    return (
        f"{delivered}, {label}: {counts}, OWDVar(ms): {_whole_ms(stretch.one_way)}, "
        f"RTTVar(ms): {_whole_ms(stretch.round_trip)}, {_rate(view, stretch)}"
    )


def sub_interval(view: View, stretch: Stretch) -> str:
    number = stretch.last.number
    seconds = f"{end_s(stretch.last):{5 if number < 10 else 4}.1f}"
    return f"{view.prefix}Sub-Interval[{number}](sec): {seconds}, {_figures(view, stretch)}"


def summary(direction: Direction, figures: Figures) -> Iterator[str]:
    view, modes = figures.view, figures.modes()
    lead = view.prefix + _WAYS[direction]

    def label(whole: str, run: Stretch) -> str:
        span = f"[{run.parts[0].number}-{run.last.number}]"
        return whole[:3] + span if view.first_mode_count else whole

    for run, _ in modes:
        yield f"{lead} {label('Summary', run)} {_figures(view, run)}"
    yield (
        f"{lead} Minimum One-Way Delay(ms): {round(figures.least_transit_ms)} [w/clock diff], "
        f"Round-Trip Time(ms): {round(figures.least_rtt_ms or 0)}, "
        f"Active Connections: {figures.connections}"
    )
    for run, peak in modes:
        framed = "Mbps(L2/Eth): {:.2f}, Mbps(L1/Eth): {:.2f}, Mbps(L1/Eth+VLAN): {:.2f}"
        yield f"{lead} {label('Maximum', run)} {_rate(view, peak)}, " + framed.format(
            *peak.ethernet_mbps
        )


def cautions(result: CapacityResult) -> Iterator[str]:
    """What udpst's formats have no place for, and a reader of the figure should know."""
    for caveat in result.warnings:
        yield printable(f"pathgauge: {caveat.message}")
    if result.limited_by not in (None, "path") and result.granted.rate_mbps is None:
        yield f"pathgauge: The maximum is a lower bound (limited by: {result.limited_by})."


def server_event(event: ServerEvent) -> str:
    what = {
        "test": "WARNING: A test ended early with",
        "refused": "ERROR: Refused a request from",
        "dropped": f"ALERT: Dropped {event.count} datagram(s), the latest from",
    }[event.event]
    detail = f" ({event.detail})" if event.detail else ""
    return printable(f"{what} {event.client}: {event.cause}{detail}")


def served_test(client: str, direction: Direction, figures: Figures) -> str:
    lines = [f"Test with {client}"]
    if not figures.view.summary_only:
        lines += [sub_interval(figures.view, each) for each in figures.stretches]
    return "\n".join([*lines, *(summary(direction, figures) if figures.stretches else [])])
