"""A test's parameters as granted, under udpst's names: its JSON's "Input"."""

from collections.abc import Sequence
from typing import Any

from pathgauge.cli.compat.flags import Flags
from pathgauge.cli.compat.output.udpst_figures import payload_bytes
from pathgauge.host.addresses import split_target
from pathgauge.metrics.capacity.load import IPV6_HEADER_BYTES
from pathgauge.metrics.capacity.rates import GIGABIT_ROW, row_at_most, row_mbps
from pathgauge.protocols.udpstp.client.connection import ClientConnection


def described(
    flags: Flags, first: ClientConnection, machines: Sequence[ClientConnection]
) -> dict[str, Any]:
    """`first` is the connection that started first."""
    record, granted = first.record, first.record.settings
    hosts = [
        {"Host": host, "HostIPAddress": split_target(each.record.server, 0)[0], "ControlPort": port}
        for (host, port), each in zip(flags.hosts, machines, strict=False)
    ]
    client_address, client_port = split_target(record.client, 0)
    is_ipv6 = record.header_bytes == IPV6_HEADER_BYTES
    least, usual, most = payload_bytes(is_ipv6, granted.traditional_mtu, granted.jumbo)
    index = row_at_most(granted.rate_mbps or granted.start_rate_mbps or 0)
    timeout_ms = round(granted.timeout_s * 1000)
    return {
        "Interface": flags.interface or "",
        "Role": "Sender" if flags.direction == "up" else "Receiver",
        "ID": first.setup_request.test_id,
        "Host": hosts[0]["Host"],
        "HostIPAddress": hosts[0]["HostIPAddress"],
        "Port": first.test_port,
        "NumberOfHosts": len(hosts),
        "HostList": hosts,
        "ClientIPAddress": client_address,
        "ClientPort": client_port,
        "JumboFramesPermitted": int(granted.jumbo),
        "NumberOfConnections": flags.connections,
        "MinNumOfConnections": flags.min_connections,
        "DSCP": granted.dscp,
        "ECN": granted.ecn,
        "CEThreshold": granted.ce_threshold,
        "ProtocolVersion": f"IPv{flags.ip_version}" if flags.ip_version else "Any",
        "UDPPayloadMin": least,
        "UDPPayloadMax": most,
        "UDPPayloadDefault": usual,
        "UDPPayloadContent": "random" if granted.random_payload else "zeroes",
        "TestType": "Search" if granted.rate_mbps is None else "Fixed",
        "IPDVEnable": int(granted.one_way_delay),
        "IPRREnable": 1,
        "RIPREnable": 1,
        "PreambleDuration": granted.preamble_s,
        "MaxRequiredBandwidth": flags.bandwidth_mbps,
        "StartSendingRateIndex": index,
        "SendingRateIndex": -1 if granted.rate_mbps is None else index,
        "NumberTestSubIntervals": granted.sub_interval_count,
        "NumberFirstModeTestSubIntervals": flags.first_mode_count,
        "NumberFirstModeSuppSubIntervals": granted.held_sub_intervals,
        "TestSubInterval": granted.sub_interval_ms,
        "StatusFeedbackInterval": granted.feedback_interval_ms,
        "TimeoutNoTestTraffic": timeout_ms,
        "TimeoutNoStatusMessage": timeout_ms,
        "Tmax": timeout_ms,
        "TmaxRTT": round(granted.setup_timeout_s * 1000),
        "TimestampResolution": 1,
        "SeqErrThresh": granted.sequence_errors,
        "ReordDupIgnoreEnable": int(not granted.count_reordering),
        "LowerThresh": granted.low_delay_ms,
        "UpperThresh": granted.upper_delay_ms,
        "HighSpeedDelta": granted.fast_step_rows,
        "SlowAdjThresh": granted.bad_reports,
        "HSpeedThresh": round(row_mbps(GIGABIT_ROW) * 1e6),
        "RateAdjAlgorithm": flags.algorithm.upper(),  # udpst has no name for tracking
        "InterfaceDeterminesMax": int(flags.maximum_by_interface),
        "TestInterval": granted.duration_s,  # udpst has this one under "Output"
    }
