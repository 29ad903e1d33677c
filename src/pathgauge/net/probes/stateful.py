"""Finds out whether a reflector counts packets, which gives the direction of a loss."""

import asyncio
import socket
from collections.abc import Callable
from contextlib import suppress
from random import SystemRandom

from msgspec.structs import replace

from pathgauge.base.errors import PathgaugeError
from pathgauge.base.units import NS_PER_S
from pathgauge.host.clock import read_clocks
from pathgauge.metrics.probes.entries import Probes
from pathgauge.metrics.probes.probing import Probe, StreamSampler
from pathgauge.metrics.probes.streams import Context
from pathgauge.net.probes.path import CodecMaker
from pathgauge.net.probes.prober import Prober

SocketMaker = Callable[[Probes], socket.socket]

_FIRST_SEQUENCE = 0x4000_0000  # far above the count of a new session
_INTERVAL_S, _DURATION_S = 0.01, 0.05  # five probes, since the path is losing some
_MARGIN_S = 0.1  # added to twice the longest round trip, to allow for scheduling delay


async def settle_direction(
    context: Context, sent: list[Probe], new_socket: SocketMaker, new_codec: CodecMaker
) -> None:
    """It sends further probes only if there was loss, and the replies so far do not tell."""
    direction = context.direction
    direction.observe(sent)
    has_loss = any(probe.expired for probe in sent)
    may_check = direction.stateful is None and not context.probes.source_port
    if may_check and has_loss and any(each.reflection for each in sent):
        with suppress(PathgaugeError):
            direction.stateful = await _is_stateful(context.probes, sent, new_socket, new_codec)


async def _is_stateful(
    probes: Probes, sent: list[Probe], new_socket: SocketMaker, new_codec: CodecMaker
) -> bool | None:
    """So far its sequence numbers may be copies of ours.

    Send probes with very high numbers from another port: only a stateless reflector copies those.
    """
    timeout_s = _MARGIN_S + 2 * max(probe.elapsed_ns or 0 for probe in sent) / NS_PER_S
    check = replace(
        probes,
        schedule="periodic",
        interval_s=_INTERVAL_S,
        start_window_s=None,
        timeout_s=min(timeout_s, probes.timeout_s),
    )
    sock, finished = new_socket(check), asyncio.Event()
    codec = new_codec(check, sock)
    stream = StreamSampler(check, codec, SystemRandom(), read_clocks(), _DURATION_S)
    stream.sent = _FIRST_SEQUENCE
    prober = Prober(sock, stream, finished.set)
    try:
        await finished.wait()
    finally:
        prober.close()
    numbers = [each.reflection.number for each in prober.samples[0].probes if each.reflection]
    return max(numbers) < _FIRST_SEQUENCE if numbers else None
