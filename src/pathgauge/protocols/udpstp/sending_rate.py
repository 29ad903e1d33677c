"""Between rates and the sending-rate structure that a server gives an upstream client."""

from math import ceil

from pathgauge.metrics.capacity.load import IPV4_HEADER_BYTES, LOAD_HEADER_BYTES, Stream, stream_of
from pathgauge.protocols.udpstp.messages import SendingRate

# What udpst clients can send.
_MAX_BURST = 100
_MIN_INTERVAL_US = 100
_US_PER_S = 1_000_000
_LEAST_DATAGRAMS_PER_S = 0.01  # a slower stream adds no load, and its period could overflow a timer

# Not in the RFC: udpst marks a size as "random, up to this". We send the whole size.
_SIZE_MASK = 0x7FFFFFFF


def describe_rate(mbps: float, packet_bytes: int) -> SendingRate:
    """Transmitter 1 takes whole bursts on a round period; transmitter 2 spreads the remainder."""
    payload_bytes, per_s = stream_of(mbps, packet_bytes, IPV4_HEADER_BYTES)
    interval_us = _MIN_INTERVAL_US if per_s >= 10_000 else 1000
    burst = min(int(per_s * interval_us / _US_PER_S), _MAX_BURST)
    first = (interval_us, payload_bytes, burst) if burst else (0, 0, 0)
    left_per_s = per_s - burst * _US_PER_S / interval_us
    if left_per_s < 2:  # its period would come near the one second that udpst cannot exceed
        return SendingRate(*first)
    burst = min(ceil(left_per_s / 1000), _MAX_BURST)
    interval_us = max(round(burst * _US_PER_S / left_per_s), _MIN_INTERVAL_US)
    return SendingRate(*first, interval_us, payload_bytes, burst)


def streams_mbps(streams: tuple[Stream, ...], header_bytes: int) -> float:
    return sum((size + header_bytes) * per_s for size, per_s in streams) / 125_000


def follow_rate(
    rate: SendingRate, header_bytes: int, most_packet_bytes: int, most_mbps: float
) -> tuple[Stream, ...]:
    """What to send for a server's structure, within our own bounds whatever it says.

    A size that we may not send becomes the same rate in smaller datagrams.
    """
    least_packet_bytes = LOAD_HEADER_BYTES + header_bytes
    per_s_by_size: dict[int, float] = {}
    for interval_us, size, burst in (
        (rate.interval1_us, rate.payload1_bytes & _SIZE_MASK, rate.burst1),
        (rate.interval2_us, rate.payload2_bytes & _SIZE_MASK, rate.burst2),
        (rate.interval2_us, rate.addon2_bytes & _SIZE_MASK, 1),
    ):
        if interval_us and size and burst:
            asked_bytes = size + IPV4_HEADER_BYTES
            packet_bytes = max(min(asked_bytes, most_packet_bytes), least_packet_bytes)
            per_s = burst * _US_PER_S / interval_us * asked_bytes / packet_bytes
            payload_bytes = packet_bytes - header_bytes
            per_s_by_size[payload_bytes] = per_s_by_size.get(payload_bytes, 0) + per_s
    streams = tuple(map(Stream._make, per_s_by_size.items()))
    scale = min(1.0, most_mbps / (streams_mbps(streams, header_bytes) or 1))
    scaled = (Stream(size, per_s * scale) for size, per_s in streams)
    return tuple(each for each in scaled if each.datagrams_per_s >= _LEAST_DATAGRAMS_PER_S)
