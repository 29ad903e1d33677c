import errno
from collections import Counter

import pytest

from pathgauge.base.units import Now
from pathgauge.engine.pacer import Pacer
from pathgauge.host.clock import ArrivalClock
from pathgauge.metrics.capacity.load import SenderConfig, Steering, Stream

MS = 1_000_000


def paced(per_s, until_ms, stall=(0, 0), refuse=lambda at_ns: False):
    """The send time and sequence number of each datagram, and the pacer's own account."""
    pacer, sent, now_ns = Pacer(SenderConfig(28, 0), 0), [], 0

    def send(datagram):
        if refuse(now_ns):
            raise OSError(errno.EAGAIN, "full")
        sent.append((now_ns, int.from_bytes(datagram[4:8])))

    pacer.steer(Steering((Stream(72, per_s),), until_ms * MS), 0)
    while (now_ns := pacer.send_due(send, now_ns)) is not None:
        now_ns = stall[1] * MS if stall[0] * MS < now_ns < stall[1] * MS else now_ns
    return sent, pacer.read(0)


@pytest.mark.parametrize("per_s", [50, 333.3, 3000, 25_000])
def test_the_rate_is_exact_in_batches_of_a_millisecond_at_most(per_s):
    sent, reading = paced(per_s, 1000)
    batch = max(1, per_s // 1000)
    assert len(sent) == pytest.approx(per_s, abs=batch)
    assert max(Counter(at_ns for at_ns, _ in sent).values()) == batch
    assert reading.expired


def test_after_a_stall_it_catches_up_gently_and_owns_up_to_the_rest():
    sent, reading = paced(10_000, 1000, stall=(300, 400))
    assert max(Counter(at_ns // MS for at_ns, _ in sent).values()) == 20
    missed = sum(missed for _, missed in reading.slots) / 100
    assert missed == pytest.approx(850, abs=15)
    assert len(sent) + missed == pytest.approx(10_000, abs=15)


def test_a_refused_send_uses_no_sequence_number():
    sent, reading = paced(1000, 100, refuse=lambda at_ns: 20 * MS < at_ns < 60 * MS)
    assert [number for _, number in sent] == list(range(1, len(sent) + 1))
    assert reading.refused_sends > 0


@pytest.mark.parametrize("step_ms", [-5000, 5000])
def test_kernel_stamps_from_both_sides_of_a_clock_step(step_ms):
    clock = ArrivalClock(Now(0, 10**15))
    now = Now(100 * MS, 10**15 + (100 + step_ms) * MS)
    assert clock.arrival_ns(10**15 + 97 * MS, now) == 97 * MS
    assert clock.arrival_ns(10**15 + (99 + step_ms) * MS, now) == 99 * MS
    assert clock.steps == 1
