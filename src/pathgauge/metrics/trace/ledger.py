"""Matches ICMP answers to the probes that are on their way."""

from msgspec.structs import replace

from pathgauge.metrics.trace.results import Ignored
from pathgauge.metrics.trace.samples import Answer, HopSamples, Sample

TIMEOUT_S = 3.0  # RFC 8912's Tmax
SERIALS = 1 << 16  # as many as an ICMP sequence number has
_REMEMBERED = 1024  # probes that timed out, to tell a late answer from a foreign one
_PATIENCE_S, _PATIENCE_ROUND_TRIPS = 0.4, 3  # after this, an answer is no longer expected


def _may_be_refusal(answer: Answer) -> bool:
    return answer.kind == "unreachable" or (answer.kind == "arrived" and not answer.is_from_target)


class Ledger:
    def __init__(self, first_serial: int = 0) -> None:
        self.ignored = Ignored()
        self.addresses: dict[int, str] = {}  # of each hop that has answered, the latest
        self.longest_s = 0.0  # of the round trips
        self.met_ambiguous_answer = False
        self.refusal: Answer | None = None  # the latest from a router that would not forward
        self._serial = first_serial
        self._samples: list[Sample] = []
        self._pending: dict[int, Sample] = {}  # oldest first
        self._timed_out: dict[int, None] = {}

    @property
    def patience_s(self) -> float:
        return min(TIMEOUT_S, _PATIENCE_S + _PATIENCE_ROUND_TRIPS * self.longest_s)

    @property
    def pending(self) -> list[Sample]:
        return list(self._pending.values())

    def add(self, hop: int, round_number: int, now_s: float) -> Sample:
        self._serial = (self._serial + 1) % SERIALS
        sample = self._pending[self._serial] = Sample(hop, self._serial, round_number, now_s)
        self._samples.append(sample)
        return sample

    def withdraw(self, sample: Sample) -> None:
        """This host could not send the probe, which says nothing of any hop."""
        del self._pending[sample.serial]
        self._samples.remove(sample)

    def expire(self, now_s: float, timeout_s: float = TIMEOUT_S) -> None:
        for sample in self.pending:
            if now_s - sample.sent_s < timeout_s:
                break
            self._pending.pop(sample.serial).is_pending = False
            self._timed_out[sample.serial] = None
            if len(self._timed_out) > _REMEMBERED:
                del self._timed_out[next(iter(self._timed_out))]

    def on_answer(self, answer: Answer) -> Sample | None:
        """The probe that it answers, unless it is ignored."""
        self.expire(answer.arrived_s)
        if answer.serial is None:
            sample = self._guess(answer)
            self.ignored.cut_short += sample is None
        elif (sample := self._pending.get(answer.serial)) is None:
            self.ignored.late += answer.serial in self._timed_out
            self.ignored.foreign += answer.serial not in self._timed_out
        if sample is None:
            return None
        del self._pending[sample.serial]
        sample.is_pending = False
        if _may_be_refusal(answer) and self._is_earlier_hop(answer.address, sample.hop):
            answer = replace(answer, kind="unreachable")
        if answer.kind == "expired" and sample.hop not in self.addresses:
            self._retract_refusals(answer.address, sample.hop)
        if answer.kind == "unreachable":
            self.refusal = answer
            # A router that has lost its route answers in place of the hops behind it.
            if self._is_earlier_hop(answer.address, sample.hop):
                return None
        sample.answer = answer
        self.addresses[sample.hop] = answer.address
        self.longest_s = max(self.longest_s, answer.arrived_s - sample.sent_s)
        return sample

    def _is_earlier_hop(self, address: str, hop: int) -> bool:
        return any(at < hop and each == address for at, each in self.addresses.items())

    def _retract_refusals(self, address: str, hop: int) -> None:
        """A router that refused probes for later hops, before its own place was known."""
        for each in self._samples:
            answer = each.answer
            if answer and answer.address == address and each.hop > hop and _may_be_refusal(answer):
                self.refusal, each.answer = replace(answer, kind="unreachable"), None
                self.addresses.pop(each.hop, None)

    def _guess(self, answer: Answer) -> Sample | None:
        """An answer without a serial number is matched by its sender, or else by exclusion."""
        since_s = answer.arrived_s - self.patience_s
        recent = [each for each in self._pending.values() if each.sent_s >= since_s]
        if own := [each for each in recent if self.addresses.get(each.hop) == answer.address]:
            return next(each for each in own if each.round == own[-1].round)
        unknown = [each for each in recent if each.hop not in self.addresses]
        if len({each.hop for each in unknown}) == 1:
            return unknown[-1]
        self.met_ambiguous_answer |= bool(unknown)
        return None

    def hops(self, count: int) -> list[HopSamples]:
        """Hops 1 to `count`. A round is left out until the fate of all its probes is known."""
        hops = [HopSamples(number) for number in range(1, count + 1)]
        open_rounds = {each.round for each in self._pending.values() if each.hop <= count} - {0}
        for each in self._samples:
            if each.hop <= count and not each.is_pending and each.round not in open_rounds:
                hops[each.hop - 1].samples.append(each)
        return hops

    def forget(self) -> None:
        """Starts the figures afresh. The addresses and the probes on their way stay."""
        open_rounds = {each.round for each in self._pending.values()} - {0}
        self._samples = [e for e in self._samples if e.is_pending or e.round in open_rounds]
        self.ignored, self.refusal = Ignored(), None
