"""`measure_trace`: from a request to a report."""

from contextlib import ExitStack, closing
from math import inf
from random import SystemRandom

from msgspec.structs import replace

from pathgauge.base.errors import Failure, as_error
from pathgauge.base.report import MeasurementError
from pathgauge.base.units import to_datetime
from pathgauge.host.addresses import Address, resolve, split_target, with_port
from pathgauge.host.clock import wall_ns
from pathgauge.metrics.trace.findings import Conclusions, conclude
from pathgauge.metrics.trace.results import TraceProgress, TraceReport
from pathgauge.metrics.trace.tracer import QUICK_ROUNDS, Tracer
from pathgauge.net.client_key import client_key
from pathgauge.net.probes.questions import Questioner
from pathgauge.net.sync_and_async import outcome, sync_and_async
from pathgauge.net.trace.hop_socket import HopSocket, OnAnswer, now_s
from pathgauge.net.trace.marks import MarksCheck
from pathgauge.net.trace.names import Names
from pathgauge.net.trace.request import WATCH_DURATION_S, TraceRequest
from pathgauge.net.trace.tracing import Tracing
from pathgauge.protocols.icmp import TRACE_PORT
from pathgauge.protocols.stamp.packets import STAMP_PORT

_NAMES_WAIT_S = 0.3  # after the last answer; the look-ups have had the whole run
_ADDRESS_WAIT_S = 0.15  # after the last answer; the question left with the last probes
# The rounds after which the reflector is asked for the public address. Not before a target has
# spent its burst of ICMP on the trace, since a closed port would take from that.
_ADDRESS_ROUNDS = (QUICK_ROUNDS, QUICK_ROUNDS + 2, QUICK_ROUNDS + 5)
_QUICK_LOOK_S = 1.5  # about how long it takes, for the progress bar


def _unreachable(address: Address, error: OSError) -> Failure:
    message = f"Cannot send to {address.sockaddr[0]}: {error.strerror}."
    return Failure("unreachable", message, "Check this host's link, routes and firewall.")


def _no_answer(address: Address, protocol: str) -> Failure:
    message = f"No hop on the way to {address.sockaddr[0]} answered, not even the first router."
    other = "with --icmp" if protocol == "udp" else "without --icmp"
    hint = f"Check this host's link, and that its firewall lets ICMP in. Or try {other}."
    return Failure("no_answer", message, hint)


class _Measurement:
    def __init__(self, request: TraceRequest) -> None:
        self._request = request
        self._host, self._reflector_port = split_target(request.host, STAMP_PORT)
        self._key = client_key(request.key, request.key_file, request.key_id)
        self._planned_s = request.duration_s or (WATCH_DURATION_S if request.watch else 0)
        self._address: Address | None = None
        self._tracing = Tracing(Tracer(now_s(), None, SystemRandom()))
        self._names = Names()
        self._shown_rounds = 0
        self._questioner: Questioner | None = None
        self._asked_round = 0
        self._marks = MarksCheck(request.dscps, request.home_hops) if request.dscps else None
        self._begin_summary()

    def _begin_summary(self) -> None:
        self._started_at, self._began_s = to_datetime(wall_ns()), now_s()

    async def run(self) -> None:
        request = self._request
        route = request.ip_version, request.interface, request.source_address
        addresses = await resolve(self._host, self._reflector_port, *route)
        with ExitStack() as stack:
            sock = stack.enter_context(closing(self._open(addresses)))
            assert self._address
            secret = self._key.secret.encode() if self._key else None
            try:
                self._questioner = Questioner(self._address, secret, *route[1:])
            except OSError as error:  # a raw socket opens without a route
                raise as_error(_unreachable(self._address, error)) from None
            stack.callback(self._questioner.close)
            if self._marks and request.watch:  # once, since a watch has no end
                await self._tracing.run(sock)
                await self._check_marks()
            rounds_s = inf if request.watch else self._planned_s
            self._tracing.tracer, self._began_s = Tracer(now_s(), rounds_s, SystemRandom()), now_s()
            await self._tracing.run(sock, self._on_step)
            await self._questioner.wait(_ADDRESS_WAIT_S)
            await self._check_marks()
        await self._names.wait(_NAMES_WAIT_S)

    async def _check_marks(self) -> None:
        if self._marks and self._questioner and self._tracing.tracer.length:
            ledger = self._tracing.tracer.ledger
            ignored = replace(ledger.ignored)  # a raw socket also hears the answers to these checks
            await self._marks.run(self._questioner, self._open_socket, self._tracing.tracer)
            ledger.ignored = ignored

    def _open_socket(self, on_answer: OnAnswer, sees_headers: bool = False) -> HopSocket:
        request = self._request
        assert self._address
        sockaddr = with_port(self._address.sockaddr, request.port or TRACE_PORT)
        return HopSocket.open(
            Address(self._address.family, sockaddr),
            on_answer,
            request.interface,
            request.source_address,
            is_echo=request.protocol == "icmp" and not sees_headers,  # an echo reply quotes nothing
            sees_headers=sees_headers,
        )

    def _ask_for_address(self) -> None:
        questioner, tracer = self._questioner, self._tracing.tracer
        if not questioner or not tracer.is_between_rounds or tracer.rounds == self._asked_round:
            return
        # While it watches, it follows the address of a host whose reflector tells it.
        is_due = tracer.rounds in _ADDRESS_ROUNDS and not questioner.answered.is_set()
        if is_due or (self._request.watch and questioner.public_address):
            self._asked_round = tracer.rounds
            questioner.ask_for_address()

    def _open(self, addresses: list[Address]) -> HopSocket:
        """To the first address to which this host has a route."""
        failures = []
        for self._address in addresses:
            try:
                return self._open_socket(self._tracing.on_answer)
            except OSError as error:
                failures.append(_unreachable(self._address, error))
        raise as_error(failures[0])

    def _on_step(self) -> None:
        request, tracer = self._request, self._tracing.tracer
        self._ask_for_address()
        if request.names:
            for address in tracer.ledger.addresses.values():
                self._names.ask(address)
        # Between rounds, the work below cannot delay a probe.
        if not tracer.is_between_rounds or (rounds := tracer.settled_rounds) == self._shown_rounds:
            return
        self._shown_rounds, elapsed_s = rounds, now_s() - self._began_s
        if request.on_progress:
            found = self._conclude()
            request.on_progress(
                TraceProgress(
                    number=rounds,
                    elapsed_s=round(elapsed_s, 2),
                    planned_s=self._planned_s or _QUICK_LOOK_S,
                    hops=found.hops,
                    findings=found.findings,
                )
            )
        if request.watch and elapsed_s >= self._planned_s:
            request.watch(self.report(None))
            tracer.ledger.forget()
            self._marks = None  # only the first summary covers the time of that check
            self._begin_summary()

    def _conclude(self) -> Conclusions:
        tracer, names = self._tracing.tracer, self._names.found
        found = conclude(
            tracer.hops(), tracer.has_reached, self._request.home_hops, tracer.ledger.refusal
        )
        return found._replace(
            hops=[replace(each, name=names.get(each.address or "")) for each in found.hops]
        )

    def report(self, failure: Failure | None) -> TraceReport:
        request, tracer, found = self._request, self._tracing.tracer, self._conclude()
        if not failure and self._address and not any(each.answered for each in found.hops):
            failure = _no_answer(self._address, request.protocol)
            if error := self._tracing.error:
                failure = _unreachable(self._address, error)
        told = [each.public_address for each in (self._questioner, self._marks) if each]
        if any(each.loss_ratio == 1 for each in found.findings):
            told = []  # it is from before the cut
        return TraceReport(
            ok=failure is None,
            error=failure,
            started_at=self._started_at,
            note=request.note,
            masked=request.masked,
            host=request.host,
            address=self._address.sockaddr[0] if self._address else None,
            protocol=request.protocol,
            reached=bool(tracer.has_reached and found.hops[-1].answered),
            duration_s=round(now_s() - self._began_s, 2),
            home_hops=request.home_hops,
            hops=found.hops,
            findings=found.findings + (self._marks.findings() if self._marks else []),
            marks=self._marks.result() if self._marks else None,
            public_address=next(filter(None, told), None),
            detectable_loss_ratio=found.detectable_loss_ratio,
            ignored=tracer.ledger.ignored,
            warnings=found.warnings,
            interface=request.interface,
            source_address=request.source_address,
        )


async def _measure(request: TraceRequest) -> TraceReport:
    """Trace the path to any host, and find the links that lose packets or add delay.

    `host` is HOST, or HOST:PORT with the port of its STAMP reflector if it has one. Raises UsageError
    for wrong arguments, and MeasurementError, whose `report` holds what was measured, if no hop
    answers, or if `stop` ends a run without `watch`.
    """
    measurement = _Measurement(request)
    report = measurement.report(await outcome(measurement.run(), request.stop))
    if request.watch and report.error and report.error.code == "interrupted":
        ended = measurement.report(None)  # this is how a watch ends
        report = report if ended.error else ended
    if report.error:
        raise MeasurementError(report)
    return report


measure_trace, measure_trace_async = sync_and_async("measure_trace", TraceRequest, _measure)
