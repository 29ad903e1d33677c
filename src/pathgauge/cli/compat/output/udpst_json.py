"""udpst's JSON, whose names follow TR-181. Its order, digits and layout are kept, for grep."""

import json
from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any, NamedTuple

from pathgauge._version import __version__
from pathgauge.cli.compat.output.udpst_figures import Delays, Figures, Mode, Stretch
from pathgauge.metrics.capacity.analysis.sub_intervals import end_s

_SUPPORTED = {
    "IPLayerMaxConnections": 24,
    "IPLayerMaxIncrementalResult": 36_000,
    "IPLayerCapSupported": {
        "SoftwareVersion": f"pathgauge-{__version__}",
        "ControlProtocolVersion": 20,
        "Metrics": "IPLR,Sampled_RTT,IPDV,IPRR,RIPR",
    },
}


class Completion(NamedTuple):
    code: int
    messages: Sequence[str]
    started_at: datetime
    ended_at: datetime


class _Digits(str):
    """A number, already written."""


def _fixed(value: float, places: int = 2) -> _Digits:
    return _Digits(f"{value:.{places}f}" if value else "0.0")


def _seconds(duration_ms: float | None) -> _Digits:
    seconds = round((duration_ms or 0) / 1000, 6) + 0.0  # the sum clears a zero's sign
    text = f"{seconds:.6f}".rstrip("0")
    return _Digits(f"{text}0" if text.endswith(".") else text)


def _time(moment: datetime) -> str:
    return f"{moment:%Y-%m-%dT%H:%M:%S.%f}Z"


def _delays(name: str, delays: Delays | None, suffix: str) -> dict[str, Any]:
    least_ms, mean_ms, most_ms = delays or (0, 0, 0)
    return {
        f"{name}Min": _seconds(least_ms),
        f"{name}Avg": _seconds(mean_ms),
        f"{name}Max": _seconds(most_ms),
        f"{name}Range{suffix}": _seconds(most_ms - least_ms),
    }


def _counts(stretch: Stretch, suffix: str = "") -> dict[str, Any]:
    delivered, reordered, duplicates, marks = map(
        stretch.total, ("datagrams", "reordered", "duplicates", "ce_marks")
    )
    return {
        "DeliveredPercent": _fixed(100 * stretch.share(delivered)),
        f"LossRatio{suffix}": _fixed(stretch.share(stretch.lost), 9),
        f"ReorderedRatio{suffix}": _fixed(stretch.share(reordered), 9),
        f"ReplicatedRatio{suffix}": _fixed(stretch.share(duplicates), 9),
        "CEPercentOfDelivered": _fixed(100 * marks / max(delivered, 1)),
        "LossCount": stretch.lost,
        "ReorderedCount": reordered,
        "ReplicatedCount": duplicates,
        "CECountOfDelivered": marks,
        **_delays("PDV", stretch.one_way, suffix),
        **_delays("RTT", stretch.round_trip, suffix),
    }


def _sub_interval(figures: Figures, stretch: Stretch) -> dict[str, Any]:
    return {
        "Interval": stretch.last.number,
        "Seconds": _fixed(end_s(stretch.last), 1),
        "TimeOfSubInterval": _time(figures.ended_at(stretch)),
        "ActiveConnections": stretch.last.connections,
        **_counts(stretch),
        "IPLayerCapacity": _fixed(stretch.mbps),
        "InterfaceEthMbps": _fixed(stretch.interface_mbps),
        "MinOnewayDelay": _seconds(stretch.least_one_way_ms),
    }


def _summary(figures: Figures, number: int, mode: Mode) -> dict[str, Any]:
    return {
        "Mode": number,
        "Intervals": len(mode.summary.parts),
        "ActiveConnections": figures.connections,
        **_counts(mode.summary, "Summary"),
        "IPLayerCapacitySummary": _fixed(mode.summary.mbps),
        "InterfaceEthMbps": _fixed(mode.summary.interface_mbps),
        "MinOnewayDelaySummary": _seconds(figures.least_transit_ms),
        "MinRTTSummary": _seconds(figures.least_rtt_ms or 0),
    }


def _maximum(figures: Figures, number: int, mode: Mode) -> dict[str, Any]:
    peak = mode.maximum
    no_fcs, with_fcs, with_vlan = map(_fixed, peak.ethernet_mbps)
    return {
        "Mode": number,
        "Intervals": len(mode.summary.parts),
        "TimeOfMax": _time(figures.ended_at(peak)),
        "ActiveConnections": peak.last.connections,
        **_counts(peak, "AtMax"),
        "MaxIPLayerCapacity": _fixed(peak.mbps),
        "InterfaceEthMbps": _fixed(peak.interface_mbps),
        "MaxETHCapacityNoFCS": no_fcs,
        "MaxETHCapacityWithFCS": with_fcs,
        "MaxETHCapacityWithFCSVLAN": with_vlan,
        "MinOnewayDelayAtMax": _seconds(peak.least_one_way_ms),
    }


def _results(figures: Figures) -> dict[str, Any]:
    modes = list(enumerate(figures.modes(), 1))
    summaries = [_summary(figures, *each) for each in modes]
    maxima = [_maximum(figures, *each) for each in modes]
    results: dict[str, Any] = {}
    if not figures.view.summary_only:
        results["IncrementalResult"] = [_sub_interval(figures, each) for each in figures.stretches]
    return results | {
        "Summary": summaries[0],
        "ModalSummary": summaries[1:],
        "AtMax": maxima[0],
        "ModalResult": maxima[1:],
        "ECNBleachingDetected": int(figures.ecn_bleached),
    }


def _write(value: Any, depth: int | None) -> str:
    """With a depth, indented by tabs."""
    inner = None if depth is None else depth + 1
    if isinstance(value, list):
        comma = "," if inner is None else ", "
        return "[" + comma.join(_write(each, inner) for each in value) + "]"
    if not isinstance(value, dict):
        return value if isinstance(value, _Digits) else json.dumps(value)
    if depth is None:
        return "{" + ",".join(f'"{name}":{_write(value[name], None)}' for name in value) + "}"
    tabs = "\t" * depth
    members = (f'{tabs}\t"{name}":\t{_write(value[name], inner)}' for name in value)
    return "{\n" + ",\n".join(members) + f"\n{tabs}}}"


def document(
    form: str, inputs: Mapping[str, Any] | None, figures: Figures | None, outcome: Completion
) -> str:
    """`inputs` is None if the test never started, and `figures` if it did not finish."""
    top: dict[str, Any] = {} if form == "jsonb" else dict(_SUPPORTED)
    if inputs is not None:
        if form != "jsonb":
            top["Input"] = {name: inputs[name] for name in inputs if name != "TestInterval"}
        top["Output"] = {
            "BOMTime": _time(outcome.started_at),
            "TmaxUsed": inputs["Tmax"],
            "TestInterval": inputs["TestInterval"],
            "TmaxRTTUsed": inputs["TmaxRTT"],
            "TimestampResolutionUsed": inputs["TimestampResolution"],
            **(_results(figures) if figures else {}),
            "EOMTime": _time(outcome.ended_at),
            "Status": "Error_Other" if outcome.code else "Complete",
        }
    *_, earlier, latest = "", "", *outcome.messages
    top |= {"ErrorStatus": outcome.code, "ErrorMessage": latest, "ErrorMessage2": earlier}
    return _write(top, 0 if form == "jsonf" else None)
