"""The schedule, with a scripted measurement and a clock that the test moves."""

import asyncio
from datetime import UTC, datetime

import pytest

from pathgauge import CapacityReport, Failure
from pathgauge.services import measuring, schedule
from pathgauge.services.jobs import Job

A, B = (Job(name, "capacity", 600, {}) for name in "ab")
LATENCY, DNS = (Job("a", module, 1, {}) for module in ("latency", "dns"))


def report(ok=True, loaded=True):
    error = None if ok else Failure("peer_lost", "", "")
    results = ["a direction"] if loaded else []
    return CapacityReport(ok=ok, error=error, started_at=datetime.now(UTC), results=results)


async def settle():
    for _ in range(20):
        await asyncio.sleep(0)


class Rig:
    def __init__(self):
        self.now_s, self.started, self.running = 0, [], {}
        self.scheduler = schedule.Scheduler(self.measure, lambda *_: None, lambda: self.now_s)

    async def measure(self, job):
        self.started.append(job)
        self.running[id(job)] = asyncio.get_running_loop().create_future()
        return await self.running[id(job)]

    async def scrape(self, job):
        answer = await self.scheduler.answer(job, 0)
        await settle()
        return answer

    async def end(self, job, outcome):
        self.running.pop(id(job)).set_result(outcome)
        await settle()
        return outcome


@pytest.fixture
def play(monkeypatch):
    monkeypatch.setattr(schedule, "_DRAIN_S", 0)
    return lambda script: asyncio.run(script(Rig()))


def test_scrapes_share_one_test_which_outlives_those_that_leave(play):
    async def script(rig):
        scrapes = [asyncio.create_task(rig.scheduler.answer(A, 60)) for _ in range(3)]
        assert await rig.scrape(A) == (None, None, True)
        scrapes.pop().cancel()
        done = await rig.end(A, report())
        assert await asyncio.gather(*scrapes) == [(done, 0, False)] * 2
        assert rig.started == [A]

    play(script)


@pytest.mark.parametrize(
    ("ok", "loaded", "rest_s"), [(True, True, 600), (False, True, 600), (False, False, 30)]
)
def test_only_a_failure_without_load_is_tried_again_early(play, ok, loaded, rest_s):
    async def script(rig):
        await rig.scrape(A)
        done = await rig.end(A, report(ok, loaded))
        rig.now_s = rest_s - 1
        assert (await rig.scrape(A), rig.started) == ((done, rest_s - 1, False), [A])
        rig.now_s = rest_s
        assert (await rig.scrape(A), rig.started) == ((done, rest_s, True), [A, A])

    play(script)


def test_a_failure_replaces_the_figure_before_it(play):
    async def script(rig):
        await rig.scrape(A)
        await rig.end(A, report())
        rig.now_s = 600
        await rig.scrape(A)
        failed = await rig.end(A, report(ok=False))
        assert (await rig.scrape(A)).report is failed

    play(script)


def test_a_long_expired_result_is_given_once_and_no_more(play):
    async def script(rig):
        await rig.scrape(A)
        done = await rig.end(A, report())
        rig.now_s = 5000
        assert await rig.scrape(A) == (done, 5000, True)
        assert await rig.scrape(A) == (None, None, True)

    play(script)


def test_a_capacity_test_runs_alone_and_waiting_probes_go_before_the_next(play):
    async def script(rig):
        for job in (A, B, LATENCY, DNS):
            await rig.scrape(job)
        assert rig.started == [A]
        await rig.end(A, report())
        assert rig.started == [A, LATENCY, DNS]
        await rig.end(LATENCY, report())
        rig.now_s = 10
        await rig.scrape(LATENCY)  # it must not keep B waiting
        assert rig.started == [A, LATENCY, DNS]
        await rig.end(DNS, report())
        assert rig.started == [A, LATENCY, DNS, B]

    play(script)


def test_a_lost_key_file_and_a_bug_are_failures_too(tmp_path):
    def outcome(**arguments):
        job = Job("a", "capacity", 1, {"host": "127.0.0.1"} | arguments)
        failed = asyncio.run(measuring.measure(job))
        return failed.error.code, measuring.may_have_sent_load(A, failed)

    assert outcome(key_file=tmp_path / "gone") == ("bad_key_file", False)
    assert outcome(no_such_argument=1) == ("internal_error", True)
