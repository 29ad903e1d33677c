"""The bytes of each RFC 9946 PDU before its authentication trailer."""

import struct
from collections.abc import Callable
from typing import Any, NamedTuple

from msgspec.structs import astuple

from pathgauge.metrics.capacity.rates import row_at_most, row_mbps
from pathgauge.metrics.capacity.settings import Parameters
from pathgauge.protocols.udpstp.messages import (
    MAX_BANDWIDTH_FIELD_MBPS,
    Activation,
    Message,
    Null,
    SendingRate,
    Setup,
    Status,
)
from pathgauge.protocols.udpstp.status_body import MalformedError, StatusBody

PROTOCOL_VERSION = 20
_REQUEST, _RESPONSE = 1, 2
_UPSTREAM, _DOWNSTREAM = 1, 2
_UPSTREAM_BIT = 0x8000
_JUMBO_BIT, _TRADITIONAL_MTU_BIT = 0x01, 0x02
_START_ROW_BIT, _RANDOM_PAYLOAD_BIT = 0x01, 0x02
_DEFAULT_ROW = 0xFFFF

Fields = tuple[int, ...]


def _require(condition: bool) -> None:
    if not condition:
        raise MalformedError


def _setup_fields(setup: Setup) -> Fields:
    return (
        setup.version,
        setup.connection_index,
        setup.connection_count,
        setup.test_id,
        _RESPONSE if setup.is_response else _REQUEST,
        setup.code,
        setup.max_bandwidth_mbps | (_UPSTREAM_BIT if setup.upstream else 0),
        setup.test_port,
        (_JUMBO_BIT if setup.jumbo else 0) | (_TRADITIONAL_MTU_BIT if setup.traditional_mtu else 0),
    )


def _setup(fields: Fields) -> Setup:
    version, index, count, test_id, command, code, bandwidth, port, modifiers = fields
    _require(command in (_REQUEST, _RESPONSE))
    return Setup(
        version=version,
        is_response=command == _RESPONSE,
        code=code,
        connection_index=index,
        connection_count=count,
        test_id=test_id,
        max_bandwidth_mbps=bandwidth & MAX_BANDWIDTH_FIELD_MBPS,
        upstream=bool(bandwidth & _UPSTREAM_BIT),
        test_port=port,
        jumbo=bool(modifiers & _JUMBO_BIT),
        traditional_mtu=bool(modifiers & _TRADITIONAL_MTU_BIT),
    )


def _null(fields: Fields) -> Null:
    _require(fields[:2] == (PROTOCOL_VERSION, _REQUEST))
    return Null()


def _activation_fields(activation: Activation) -> Fields:
    given = activation.parameters
    first_mbps = given.rate_mbps or given.start_rate_mbps
    is_start = given.rate_mbps is None and given.start_rate_mbps is not None
    return (
        PROTOCOL_VERSION,
        _UPSTREAM if activation.direction == "up" else _DOWNSTREAM,
        activation.code,
        given.low_delay_ms,
        given.upper_delay_ms,
        given.feedback_interval_ms,
        given.duration_s,
        given.dscp << 2,  # §7.1: Not-ECT, unless an extension sets it
        _DEFAULT_ROW if first_mbps is None else row_at_most(first_mbps),
        given.one_way_delay,
        given.fast_step_rows,
        given.bad_reports,
        given.sequence_errors,
        not given.count_reordering,
        (_START_ROW_BIT if is_start or activation.starts_at_default_row else 0)
        | (_RANDOM_PAYLOAD_BIT if given.random_payload else 0),
        given.algorithm == "c",
        *astuple(activation.rate),
        given.sub_interval_ms,
    )


def _activation(fields: Fields) -> Activation:
    version, command, code, low_ms, upper_ms, feedback_ms, duration_s, marking, row = fields[:9]
    one_way, fast_step, bad_reports, errors, ignore_disorder, modifiers, algorithm = fields[9:16]
    _require(version == PROTOCOL_VERSION and command in (_UPSTREAM, _DOWNSTREAM))
    first_mbps = None if row == _DEFAULT_ROW else row_mbps(row)
    is_start = modifiers & _START_ROW_BIT
    parameters = Parameters(
        duration_s=duration_s,
        sub_interval_ms=fields[23],
        feedback_interval_ms=feedback_ms,
        algorithm="c" if algorithm == 1 else "b",
        rate_mbps=None if is_start else first_mbps,
        start_rate_mbps=first_mbps if is_start else None,
        low_delay_ms=low_ms,
        upper_delay_ms=upper_ms,
        one_way_delay=bool(one_way),
        sequence_errors=errors,
        count_reordering=not ignore_disorder,
        bad_reports=bad_reports,
        fast_step_rows=fast_step,
        dscp=marking >> 2,
        random_payload=bool(modifiers & _RANDOM_PAYLOAD_BIT),
    )
    return Activation(
        direction="up" if command == _UPSTREAM else "down",
        code=code,
        parameters=parameters,
        rate=SendingRate(*fields[16:23]),
        starts_at_default_row=bool(is_start) and first_mbps is None,
    )


class Body(NamedTuple):
    pdu_id: int
    layout: struct.Struct
    to_fields: Callable[[Any], Fields]
    from_fields: Callable[[Fields], Any]

    def pack(self, message: Message) -> bytes:
        return self.layout.pack(self.pdu_id, *self.to_fields(message))

    def unpack(self, data: bytes) -> Any:
        fields = self.layout.unpack_from(data)
        _require(fields[0] == self.pdu_id)
        return self.from_fields(fields[1:])


def with_version(body: Body, version: int) -> Body:
    """The same fields under another protocolVer, which comes first."""

    def from_fields(fields: Fields) -> Any:
        _require(fields[0] == version)
        return body.from_fields((PROTOCOL_VERSION, *fields[1:]))

    return body._replace(
        to_fields=lambda message: (version, *body.to_fields(message)[1:]), from_fields=from_fields
    )


# RFC 9946 Figures 2, 4 and 6. Each "x" is reserved: sent as 0 and ignored on receipt.
CONTROL_BODIES: dict[type, Body] = {
    Setup: Body(0xACE1, struct.Struct("!HHBBHBBHHB"), _setup_fields, _setup),
    Null: Body(0xDEAD, struct.Struct("!HHBBx"), lambda _: (PROTOCOL_VERSION, _REQUEST, 0), _null),
    Activation: Body(
        0xACE2, struct.Struct("!HHBBHHHHxBHBBHHBBBx7IH5x"), _activation_fields, _activation
    ),
}
BODIES: dict[type, Body | StatusBody] = {**CONTROL_BODIES, Status: StatusBody()}
