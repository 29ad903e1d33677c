"""One stream of probes, whatever its packets: what is due, what came back, and what is lost."""

from collections import OrderedDict, deque
from collections.abc import Iterator
from itertools import count
from math import log
from random import Random
from typing import Protocol

from msgspec import Struct, field

from pathgauge.base.units import NS_PER_S, Now, to_ns
from pathgauge.metrics.probes.entries import Probes

_MAX_LATENESS_NS = NS_PER_S  # after a longer stall, catching up would be a burst
# Replies count as stopped after two round trips plus this margin for jitter.
_MIN_SILENCE_NS = NS_PER_S // 4
# Finished probes are kept to tell a late reply from a duplicate. This bounds their memory.
_MAX_FINISHED_PROBES = 4096


class Reflection(Struct, frozen=True, gc=False):
    """What a STAMP reflector adds. Its times are by its own wall clock."""

    number: int
    received_ns: int
    holding_ns: int
    clock_error_ns: int | None  # None unless it says that it is synchronised
    hop_limit: int | None
    same_size: bool


class Reply(Struct, frozen=True, gc=False):
    key: int  # pairs it with its probe
    rcode: int | None = None
    reflection: Reflection | None = None
    truncated: bool = False  # a DNS answer with the TC bit
    public_address: str | None = None  # the probe's source as a reflector saw it, if that was asked


class Codec(Protocol):
    def request(self, sequence: int, wall_ns: int) -> tuple[int, bytes]:
        """A probe's key and its bytes."""

    def reply(self, datagram: bytes, wall_ns: int) -> Reply | None: ...


class Probe(Struct, gc=False):
    sequence: int
    lateness_ns: int
    sent_ns: int  # monotonic
    wall_ns: int
    lag_ns: int | None = None  # once the kernel's timestamp has replaced ours
    elapsed_ns: int | None = None  # until its reply, if that came in time
    reply: Reply | None = None
    expired: bool = False

    @property
    def reflection(self) -> Reflection | None:
        return self.reply.reflection if self.reply else None

    @property
    def holding_ns(self) -> int | None:
        """The reflector's holding time, or None if it is unknown or impossible."""
        if self.reflection is None or self.elapsed_ns is None:
            return None
        holding_ns = self.reflection.holding_ns
        return holding_ns if 0 <= holding_ns <= self.elapsed_ns else None

    @property
    def round_trip_ns(self) -> int | None:
        """RFC 6673 §8 lets the holding time be taken out."""
        return None if self.elapsed_ns is None else self.elapsed_ns - (self.holding_ns or 0)

    @property
    def one_way_ns(self) -> int | None:
        return self.reflection.received_ns - self.wall_ns if self.reflection else None


class Sample(Struct, kw_only=True):
    """The probes that were due from T0 until Tf."""

    from_wall_ns: int
    to_wall_ns: int
    first_sequence: int
    probes: list[Probe] = field(default_factory=list)
    late: list[tuple[Probe, Reply]] = field(default_factory=list)
    duplicates: int = 0
    unmatched: int = 0
    skipped: int = 0  # due so long ago that they were not sent
    miscounted: bool = False  # the reflector also counted a duplicate, or a later sample's probe
    ends: tuple[str, str] | None = None  # the source and the destination, once they have moved
    changes: list[str] = field(default_factory=list)  # a sentence for each address change
    next_reply: tuple[int, int] | None = None  # our number and the reflector's, in a later sample
    error: OSError | None = None  # the latest from ICMP, or from sending


def _number(reply: Reply | None) -> int:
    return reply.reflection.number if reply and reply.reflection else -1


class StreamSampler:
    """Cuts its probes into samples of `duration_s`: one, or with `endless` one after another."""

    def __init__(
        self,
        probes: Probes,
        codec: Codec,
        rng: Random,
        now: Now,
        duration_s: float,
        endless: bool = False,
        count: int | None = None,
    ) -> None:
        self.probes = probes
        self.sent = self.received = self.lost = 0
        self.latest: Probe | None = None  # the latest probe that was answered
        self.codec = codec
        self._timeout_ns = to_ns(probes.timeout_s)
        self._length_ns = to_ns(duration_s)
        self._endless, self._count = endless, count
        self._offsets_ns = offsets_ns(probes, rng)
        self._start_ns = now.monotonic_ns + start_delay_ns(probes, rng)
        self._due_ns = self._start_ns + next(self._offsets_ns)
        self._sample_end_ns = self._start_ns
        self._samples: deque[Sample] = deque()
        self._waiting: OrderedDict[int, Probe] = OrderedDict()
        self._finished: OrderedDict[int, Probe] = OrderedDict()
        self._newest: Probe | None = None
        self._unanswered: Probe | None = None  # the first one sent since the latest reply
        self._ends: tuple[str, str] | None = None
        self._open_sample(now)

    @property
    def done(self) -> bool:
        return not self._samples

    @property
    def deadline_ns(self) -> int:
        times_ns = [self._due_ns] if self._may_send() else []
        if self._waiting:
            times_ns.append(next(iter(self._waiting.values())).sent_ns + self._timeout_ns)
        if self._endless and self._due_ns >= self._sample_end_ns:
            times_ns.append(self._sample_end_ns)
        return min(times_ns, default=0)

    def take_due(self, now: Now) -> bytes | None:
        """The next probe, if it is due. The caller sends it at once."""
        while True:
            while self._endless and min(now.monotonic_ns, self._due_ns) >= self._sample_end_ns:
                self._open_sample(now)
            if not self._may_send() or now.monotonic_ns < self._due_ns:
                return None
            is_stale = now.monotonic_ns - self._due_ns > _MAX_LATENESS_NS
            if not is_stale or self.probes.schedule == "send_on_receive":
                break
            self._samples[-1].skipped += 1
            self._due_ns = self._start_ns + next(self._offsets_ns)
        probe = Probe(self.sent, now.monotonic_ns - self._due_ns, now.monotonic_ns, now.wall_ns)
        key, datagram = self.codec.request(self.sent, now.wall_ns)
        self._waiting[key] = self._newest = probe
        self._unanswered = self._unanswered or probe
        self._samples[-1].probes.append(probe)
        self.sent += 1
        if self.probes.schedule == "send_on_receive":
            self._due_ns = now.monotonic_ns + to_ns(self.probes.interval_s)
        else:
            self._due_ns = self._start_ns + next(self._offsets_ns)
        return datagram

    def on_departure(self, wall_ns: int) -> None:
        """The kernel's timestamp of the newest probe."""
        probe = self._newest
        if probe is None or probe.lag_ns is not None or probe.reply:
            return
        if 0 <= (lag_ns := wall_ns - probe.wall_ns) < self._timeout_ns:
            probe.lag_ns, probe.wall_ns = lag_ns, wall_ns
            probe.sent_ns += lag_ns

    def has_sent_for(self, datagram: bytes, wall_ns: int) -> bool:
        reply = self.codec.reply(datagram, wall_ns)
        return reply is not None and (reply.key in self._waiting or reply.key in self._finished)

    def on_datagram(self, datagram: bytes, arrival_ns: int, wall_ns: int) -> None:
        self.expire(arrival_ns)
        reply, sample = self.codec.reply(datagram, wall_ns), self._samples[0]
        if reply and (probe := self._waiting.get(reply.key)):
            probe.reply, probe.elapsed_ns = reply, max(0, arrival_ns - probe.sent_ns)
            self.received, self.latest, self._unanswered = self.received + 1, probe, None
            self._finish(reply.key, arrival_ns)
        elif reply and (probe := self._finished.get(reply.key)):
            if probe.expired:
                sample.late.append((probe, reply))
                self._finished[reply.key] = Probe(probe.sequence, 0, 0, 0, reply=reply)
            else:
                sample.duplicates += 1
                if _number(reply) != _number(probe.reply):
                    for each in self._samples:
                        each.miscounted = True
        else:
            sample.unmatched += 1

    def silent_since_ns(self, now_ns: int) -> int | None:
        """When replies stopped, if they have. That shows long before a probe counts as lost."""
        silence_ns = _MIN_SILENCE_NS + 2 * ((self.latest.elapsed_ns or 0) if self.latest else 0)
        first = self._unanswered
        return first.sent_ns if first and now_ns - first.sent_ns > silence_ns else None

    def on_error(self, error: OSError) -> None:
        if self._samples:
            self._samples[-1].error = error

    def on_change(self, change: str) -> None:
        """An address has changed, which concerns every sample since replies stopped."""
        since = self._unanswered.sequence if self._unanswered else self.sent
        for sample in self._samples:
            is_affected = (
                sample is self._samples[-1] or sample.first_sequence + len(sample.probes) > since
            )
            if is_affected and change not in sample.changes:
                sample.changes.append(change)
                sample.miscounted = True

    def move(self, ends: tuple[str, str], codec: Codec | None) -> None:
        """From now on the probes leave by another socket."""
        self._ends, self.codec, self._unanswered = ends, codec or self.codec, None
        if self._samples:
            self._samples[-1].ends = ends

    def expire(self, now_ns: int) -> None:
        """RFC 6673 §4.3: a delay of Tmax or more is a loss. Read the socket before this."""
        while self._waiting:
            key, probe = next(iter(self._waiting.items()))
            if now_ns - probe.sent_ns < self._timeout_ns:
                return
            probe.expired = True
            self.lost += 1
            self._finish(key, probe.sent_ns + self._timeout_ns)

    def take_sample(self, now: Now, interrupted: bool = False) -> Sample | None:
        """The oldest sample, once each of its probes is answered or lost."""
        if not self._samples:
            return None
        oldest, is_last = self._samples[0], len(self._samples) == 1
        if not interrupted:
            waiting = next(iter(self._waiting.values()), None)
            if waiting and oldest.probes and waiting.sequence <= oldest.probes[-1].sequence:
                return None
            if is_last and (self._endless or self._may_send()):
                return None
        if is_last and (interrupted or self._count):
            ended_ns = now.wall_ns if self._count else min(oldest.to_wall_ns, now.wall_ns)
            oldest.to_wall_ns = max(oldest.from_wall_ns, ended_ns)
        if not is_last:
            highest = max((_number(probe.reply) for probe in oldest.probes), default=-1)
            if any(0 <= _number(probe.reply) < highest for probe in self._samples[1].probes):
                oldest.miscounted = self._samples[1].miscounted = True
            later = (probe for each in list(self._samples)[1:] for probe in each.probes)
            if first := next((probe for probe in later if probe.reply), None):
                oldest.next_reply = first.sequence, _number(first.reply)
        return self._samples.popleft()

    def _may_send(self) -> bool:
        if self._waiting and self.probes.schedule == "send_on_receive":
            return False
        return self.sent < self._count if self._count else self._due_ns < self._sample_end_ns

    def _open_sample(self, now: Now) -> None:
        from_ns = self._samples[-1].to_wall_ns if self._samples else None
        self._sample_end_ns += self._length_ns
        to_wall_ns = self._sample_end_ns + now.wall_offset_ns
        self._samples.append(
            Sample(
                from_wall_ns=from_ns or to_wall_ns - self._length_ns,
                to_wall_ns=to_wall_ns,
                first_sequence=self.sent,
                ends=self._ends,
            )
        )

    def _finish(self, key: int, at_ns: int) -> None:
        self._finished.pop(key, None)
        self._finished[key] = self._waiting.pop(key)
        if len(self._finished) > _MAX_FINISHED_PROBES:
            self._finished.popitem(last=False)
        if self.probes.schedule == "send_on_receive":  # RFC 8912 §9.2.2
            self._due_ns = max(self._due_ns, at_ns)


def start_delay_ns(probes: Probes, rng: Random) -> int:
    """RFC 3432 §3: a periodic stream starts at a random moment of its window."""
    return to_ns(rng.random() * (probes.start_window_s or 0))


def offsets_ns(probes: Probes, rng: Random) -> Iterator[int]:
    """When the probes are due, from T0. Each time is absolute, so no schedule drifts."""
    if probes.schedule != "poisson":
        yield from count(0, to_ns(probes.interval_s))
        return
    offset_ns = 0
    while True:  # RFC 2330 §11.1.3, method 3. A long gap is clipped, not drawn again.
        gap_s = -probes.interval_s * log(1 - rng.random())
        offset_ns += to_ns(min(gap_s, probes.gap_limit_s or gap_s))
        yield offset_ns
