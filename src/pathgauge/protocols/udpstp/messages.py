"""UDPSTP's control and Status messages as values. Wire versions end at the codec."""

from enum import IntEnum

from msgspec import Struct

from pathgauge.metrics.capacity.settings import Direction, Parameters

CONTROL_PORT = 24601  # RFC 9946 §12.1
MAX_BANDWIDTH_FIELD_MBPS = 0x7FFF


class SetupCode(IntEnum):
    """cmdResponse of a Setup PDU (RFC 9946 §12.3.5)."""

    NONE = 0
    ACCEPTED = 1
    BAD_VERSION = 2
    BAD_JUMBO = 3
    AUTH_NOT_CONFIGURED = 4
    AUTH_REQUIRED = 5
    BAD_AUTH_MODE = 6
    AUTH_FAILED = 7
    BAD_TIME = 8
    BANDWIDTH_REQUIRED = 9
    BANDWIDTH_EXCEEDED = 10
    BAD_TRADITIONAL_MTU = 11
    BAD_CONNECTIONS = 12
    NO_CONNECTION = 13


class ActivationCode(IntEnum):
    """cmdResponse of an Activation PDU (RFC 9946 §12.3.9)."""

    NONE = 0
    ACCEPTED = 1
    REFUSED = 2


class Setup(Struct, frozen=True, kw_only=True):
    version: int
    is_response: bool = False
    code: int = SetupCode.NONE
    connection_index: int = 0
    connection_count: int = 1
    test_id: int
    max_bandwidth_mbps: int = 0
    upstream: bool = False  # says which way max_bandwidth_mbps applies
    test_port: int = 0
    jumbo: bool = True
    traditional_mtu: bool = False


class Null(Struct, frozen=True):
    """Opens the server's own firewall for the test port (RFC 9946 §6.2.2)."""


class SendingRate(Struct, frozen=True):
    """srStruct (RFC 9946 §7.1): two transmitters. Sizes are UDP payloads over IPv4."""

    interval1_us: int = 0
    payload1_bytes: int = 0
    burst1: int = 0
    interval2_us: int = 0
    payload2_bytes: int = 0
    burst2: int = 0
    addon2_bytes: int = 0


class Activation(Struct, frozen=True, kw_only=True):
    direction: Direction
    code: int = ActivationCode.NONE
    parameters: Parameters
    rate: SendingRate = SendingRate()
    starts_at_default_row: bool = False  # the "starting row" bit is set, and no row is named


class SubIntervalReport(Struct, frozen=True):
    """sisSav (RFC 9946 §8.2). Datagrams and bytes include duplicates, as udpst's do."""

    datagrams: int = 0
    payload_bytes: int = 0
    duration_us: int = 0
    lost: int = 0
    reordered: int = 0
    duplicates: int = 0
    delay_min_ms: int | None = 0
    delay_max_ms: int = 0
    delay_sum_ms: int = 0
    delay_count: int = 0
    round_trip_variation_min_ms: int | None = 0
    round_trip_variation_max_ms: int = 0
    elapsed_ms: int = 0


class Status(Struct, gc=False):
    """RFC 9946 §8.2. Counts and delays are the trial interval's; None is STATUS_NODEL.

    The fields up to `sent_ns` are in the order of the wire, which status_body.py checks.
    """

    stop: bool = False
    rx_stopped: bool = False
    number: int = 0
    rate: SendingRate = SendingRate()
    sub_interval_number: int = 0
    sub_interval: SubIntervalReport = SubIntervalReport()
    lost: int = 0
    reordered: int = 0
    duplicates: int = 0
    least_transit_ms: int = 0
    delay_min_ms: int | None = None
    delay_max_ms: int = 0
    delay_sum_ms: int = 0
    delay_count: int = 0
    least_round_trip_ms: int | None = None
    round_trip_variation_ms: int | None = None
    minimum_changed: bool = False
    duration_us: int = 0
    datagrams: int = 0
    payload_bytes: int = 0
    sent_ns: int = 0
    # udpst's extension, meaningful only where a CE threshold was granted.
    ce_marks: int = 0
    sub_interval_ce_marks: int = 0
    ecn_bleached: bool = False
    ect_changed: bool | None = None  # ours: one ECT became the other. None is not checked.


Message = Setup | Null | Activation | Status
