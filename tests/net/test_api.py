import asyncio
import inspect
import os
import random
import socket
import threading

import pytest

import pathgauge
from pathgauge import MeasurementError, Server, measure_capacity, measure_capacity_async
from pathgauge.host.addresses import split_target
from tests.rigs.processes import wait_for

PATIENT = {"timeout_s": 10, "setup_timeout_s": 10}  # a silence on loopback is a busy machine
BRIEF = {"key": "k", "duration_s": 1, "sub_interval_ms": 250, "max_bandwidth_mbps": 2} | PATIENT


def server(**options):
    return Server(bind="127.0.0.1", key="k", **{"port": 0} | PATIENT | options)


def held():
    return len(os.listdir("/proc/self/fd")), threading.active_count()  # noqa: PTH208


def test_every_public_name_exists():
    assert all(getattr(pathgauge, name) for name in pathgauge.__all__)
    assert "duration_s" in inspect.signature(measure_capacity).parameters


def test_a_measurement_prints_nothing_and_leaves_nothing(engine, capfd):
    before, progress = held(), []
    with server(engine=engine) as running:
        report = measure_capacity(
            running.addresses[0], engine=engine, on_progress=progress.append, **BRIEF
        )
    assert [result.direction for result in report.results] == ["down", "up"]
    assert [each.sub_interval.number for each in progress] == [1, 2, 3, 4] * 2
    assert (held(), capfd.readouterr()) == (before, ("", ""))


def test_one_server_serves_many_clients_at_once():
    async def run():
        async with server() as running:
            tests = [
                measure_capacity_async(running.addresses[0], direction=way, **BRIEF)
                for way in ("down", "up") * 10
            ]
            return await asyncio.gather(*tests)

    results = [report.results[0] for report in asyncio.run(run())]
    assert len({result.flows[0].client for result in results}) == 20
    assert all(result.valid for result in results)


def test_cancelling_tells_the_server():
    events = []

    async def run():
        async with server(on_event=events.append) as running:
            options = BRIEF | {"duration_s": 30, "on_progress": lambda _: test.cancel()}
            test = asyncio.create_task(measure_capacity_async(running.addresses[0], **options))
            with pytest.raises(asyncio.CancelledError):
                await test
            await asyncio.to_thread(wait_for, lambda: events)

    before = held()
    asyncio.run(run())
    assert ([(event.event, event.cause) for event in events], held()) == ([("test", None)], before)


def test_a_failure_carries_its_report(free_port):
    with server(port=free_port) as gone:
        pass
    with pytest.raises(MeasurementError) as caught:
        measure_capacity(gone.addresses[0])
    assert (caught.value.code, caught.value.report.ok) == ("port_closed", False)


def test_no_datagram_disturbs_a_running_test(direction, free_port, timed):
    chance, events = random.Random(1), []
    starts = [b"", b"\xac\xe1\x00\x14", b"\xac\xe2\x00\x14", b"\xbe\xef\x02", b"\xfe\xed\x02"]
    with (
        server(on_event=events.append, ports=(free_port, free_port)) as running,
        socket.socket(type=socket.SOCK_DGRAM) as stranger,
    ):

        def pester(_):
            for length in (0, 1, 32, 48, 56, 104, 204, 1222, 20_000):
                for start in starts:
                    junk = (start + chance.randbytes(length))[:length]
                    for port in (running.port, free_port):
                        stranger.sendto(junk, ("127.0.0.1", port))

        def while_running(progress):
            if progress.sub_interval.number < 3:
                pester(progress)

        report = measure_capacity(
            running.addresses[0], direction=direction, on_progress=while_running, **BRIEF
        )
    dropped = sum(event.count for event in events if event.event == "dropped")
    assert report.results[0].valid
    assert 0 < dropped <= 90
    if timed:  # a socket that is read late may overflow
        assert [each.lost for each in report.results[0].sub_intervals] == [0] * 4
        assert dropped == 90
        assert len(events) < 12


@pytest.mark.parametrize(
    ("target", "expected"),
    [
        ("host.example", ("host.example", 1)),
        (" 192.0.2.1:99 ", ("192.0.2.1", 99)),
        ("2001:db8::1", ("2001:db8::1", 1)),
        ("[2001:db8::1]:99", ("2001:db8::1", 99)),
        ("fe80::1%eth0", ("fe80::1%eth0", 1)),
        ("[fe80::1%eth0]:7", ("fe80::1%eth0", 7)),
    ],
)
def test_targets(target, expected):
    assert split_target(target, 1) == expected


@pytest.mark.parametrize("target", ["", "a:0", "a:b", "a b", "udp://a", "[::1", "a" * 400])
def test_bad_targets(target):
    with pytest.raises(pathgauge.UsageError):
        split_target(target, 1)


def test_a_test_with_ecn_runs_without_it_where_the_server_refuses_it():
    with server() as running:
        report = measure_capacity(
            running.addresses[0], ecn=1, algorithm="b", direction="down", **BRIEF
        )
    assert "ecn_not_checked" in [each.code for each in report.results[0].warnings]
