"""`measure_latency`: from a request to a report."""

import socket
from functools import partial
from random import SystemRandom

from msgspec.structs import replace

from pathgauge.base.errors import OptionError, check_range
from pathgauge.host.addresses import resolve, split_target
from pathgauge.host.clock_state import read_clock_state
from pathgauge.host.system import LINUX
from pathgauge.metrics.probes.codecs import EchoCodec, IcmpCodec
from pathgauge.metrics.probes.entries import Probes, find_entry
from pathgauge.metrics.probes.plan import Planned, plan_entry, streams_of
from pathgauge.metrics.probes.probing import Codec
from pathgauge.metrics.probes.results import Calibration, LatencyReport
from pathgauge.net.client_key import client_key
from pathgauge.net.probes.reflector import MAX_PROBES_PER_S, Reflector
from pathgauge.net.probes.reporting import SharedFields, report_on
from pathgauge.net.probes.request import DEFAULT_METRICS, LatencyRequest, ProbeOptions
from pathgauge.net.probes.run import OnSample, ProbeRun
from pathgauge.net.sync_and_async import sync_and_async
from pathgauge.net.twamp.client import TwampClient, identity_of
from pathgauge.protocols.stamp.packets import AUTHENTICATED, MAX_PAYLOAD_BYTES, OPEN, STAMP_PORT
from pathgauge.protocols.stamp.sender import StampCodec

_ICMP_METRICS = (18, 19, 20, 21)
_MIN_INTERVAL_S = 0.0001  # each probe is sent from Python, which limits the rate
_MAX_TWAMP_INTERVAL_S = 400.0  # a session ends after 900 s of silence, and one probe may be lost
_CALIBRATION = ProbeOptions(duration_s=2.0)
_CALIBRATION_INTERVAL_S = 0.02  # 100 probes in 2 s: enough for percentiles


def plan_latency(request: LatencyRequest, has_key: bool) -> list[Planned]:
    named = [request.metrics] if isinstance(request.metrics, int | str) else request.metrics
    if request.icmp and tuple(named) == DEFAULT_METRICS:
        named = _ICMP_METRICS
    plan, mode = [], request.twamp_mode
    if not has_key and (mode not in (None, "open") or request.twamp_user):
        option = "twamp_user" if request.twamp_user else "twamp_mode"
        raise OptionError(option, "needs a key", "Give the server's key with --key-file.")
    least_bytes = (AUTHENTICATED if has_key and mode not in ("open", "mixed") else OPEN).base_bytes
    most_s = _MAX_TWAMP_INTERVAL_S if request.twamp else 3600.0
    for entry in dict.fromkeys(map(find_entry, named)):
        if entry.probes is None or entry.probes.protocol == "dns":
            raise OptionError("metrics", f"cannot be {entry.key} here", f"Use `{entry.command}`.")
        if request.icmp and entry.probes.protocol != "icmp":
            hint = "The ICMP entries are 18 to 21. Leave out --icmp to mix them with others."
            raise OptionError("metrics", f"cannot be {entry.key} with ICMP", hint)
        changes, size_bytes = request.changes(), request.payload_bytes
        if entry.probes.protocol == "stamp":
            check_range("payload_bytes", size_bytes, least_bytes, MAX_PAYLOAD_BYTES, "bytes")
            size_bytes = size_bytes or max(entry.probes.payload_bytes or 0, least_bytes)
        if size_bytes and entry.probes.protocol == "echo":
            raise OptionError("payload_bytes", f"cannot be set for {entry.key}", "It is always 16.")
        if entry.probes.protocol != "icmp":
            check_range("interval_s", request.interval_s, _MIN_INTERVAL_S, most_s, "s")
        changes |= {"payload_bytes": size_bytes} if size_bytes else {}
        if request.source_port and entry.probes.protocol != "icmp":
            changes["source_port"] = request.source_port
        plan.append(_in_format(plan_entry(entry, changes), request.twamp, has_key))
        if not (request.count and entry.probes.protocol == "icmp"):
            request.check_size(max(plan[-1].probes.interval_s, _MIN_INTERVAL_S))
    if not plan:
        raise OptionError("metrics", "is empty", "`pathgauge registry` lists the ids and names.")
    if request.count and all(planned.probes.protocol != "icmp" for planned in plan):
        raise OptionError(
            "count", "is for the ICMP entries, 18 to 21", "Use --duration, or --icmp."
        )
    return plan


def _in_format(planned: Planned, is_twamp: bool, has_key: bool) -> Planned:
    """RFC 8912 §7.2.2 and §8.2.2 allow each of TWAMP's formats. Keyed STAMP is none of them."""
    if planned.probes.protocol == "echo" and is_twamp:
        raise OptionError("metrics", f"cannot be {planned.entry.key} with TWAMP", "Leave it out.")
    if planned.probes.protocol != "stamp":
        return planned
    if is_twamp:
        return replace(planned, probes=replace(planned.probes, protocol="twamp"))
    if has_key and planned.entry.quantity in ("one_way", "one_way_loss"):
        deviation = "the packets are authenticated STAMP, not a TWAMP format"
        return replace(planned, deviations=[*planned.deviations, deviation])
    return planned


class _Measurement:
    def __init__(self, request: LatencyRequest) -> None:
        self._request = request
        self._target = None if request.host is None else split_target(request.host, STAMP_PORT)
        self._key = client_key(request.key, request.key_file, request.key_id)
        self._plan = plan_latency(request, self._key is not None)
        self.run = ProbeRun(
            request,
            self._plan,
            self._codec,
            count=request.count,
            stateful=request.stateful,
            secret=self._key.secret.encode() if self._key else None,
            is_calibration=self._target is None,
        )
        identity = identity_of(self._key, request.twamp_mode, request.twamp_user)
        self._twamp = TwampClient(identity, request.interface, request.source_address)

    async def work(self, on_sample: OnSample) -> None:
        request = self._request
        if self._target is None:
            await self._on_loopback(self.run, on_sample)
            return
        calibrations = await self._calibrate() if request.calibrate else None
        host, port = self._target
        route = request.ip_version, request.interface, request.source_address
        await self.run.run(
            partial(resolve, host, port, *route), on_sample, self._twamp, calibrations
        )

    async def _calibrate(self) -> dict[Probes, Calibration | None]:
        """Send the same packets on loopback, fast enough to give percentiles in a short time."""
        streams = streams_of(self._plan)
        faster = {
            "interval_s": _CALIBRATION_INTERVAL_S,
            "start_window_s": None,
            "source_port": None,
        }
        plan = [Planned(self._plan[0].entry, replace(each, **faster), []) for each in streams]
        run = ProbeRun(_CALIBRATION, plan, self._codec, is_calibration=True)
        await self._on_loopback(run, None)
        found = {stream.probes: stream.calibration for stream in run.take_findings().streams}
        return {each: found[replace(each, **faster)] for each in streams}

    async def _on_loopback(self, run: ProbeRun, on_sample: OnSample) -> None:
        host = "::1" if self._request.ip_version == 6 else "127.0.0.1"
        key = self._key.secret if self._key else None
        echo = any(planned.probes.protocol == "echo" for planned in self._plan)
        reflector = Reflector(
            bind=host,
            port=0,
            key=key,
            allow_open=True,
            echo=echo,
            max_probes_per_s=MAX_PROBES_PER_S,
            twamp=self._request.twamp,
        )
        twamp = TwampClient(self._twamp.identity._replace(user="0"), None, None)
        async with reflector:
            await run.run(partial(resolve, host, reflector.port, None), on_sample, twamp)

    def _codec(self, probes: Probes, sock: socket.socket) -> Codec:
        secret = self._key.secret.encode() if self._key else None
        return new_codec(probes, sock, secret, self._request.require_session_id)


def new_codec(
    probes: Probes, sock: socket.socket, secret: bytes | None, require_session_id: bool = False
) -> Codec:
    rng, size_bytes = SystemRandom(), probes.payload_bytes or 0
    if probes.protocol == "echo":
        return EchoCodec()
    if probes.protocol == "stamp":
        return StampCodec(size_bytes, secret, rng, read_clock_state(), require_session_id)
    is_raw = sock.type == socket.SOCK_RAW or not LINUX
    # Only Linux's ping socket takes off the IP header, and writes its port over the identifier.
    identifier = rng.getrandbits(16) if is_raw else sock.getsockname()[1]
    return IcmpCodec(size_bytes, rng, sock.family == socket.AF_INET6, identifier, is_raw)


async def _measure(request: LatencyRequest) -> LatencyReport:
    """Measure registered delay, loss and delay variation (RFC 8912) to a STAMP reflector.

    `host` is HOST or HOST:PORT. Raises UsageError for wrong arguments, and MeasurementError, whose
    `report` holds what was measured, if nothing answers or `stop` is set.
    """
    measurement = _Measurement(request)

    def new_report(fields: SharedFields) -> LatencyReport:
        return LatencyReport(
            host=request.host or "loopback",
            is_calibration=not request.host,
            public_address=measurement.run.public_address,
            **fields,
        )

    return await report_on(measurement.run, measurement.work, request, new_report, request.watch)


measure_latency, measure_latency_async = sync_and_async("measure_latency", LatencyRequest, _measure)
