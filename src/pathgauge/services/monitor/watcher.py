"""Probes the line between tests, and tells the observer what it hears."""

import asyncio
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from math import inf
from typing import NamedTuple

from pathgauge.base.errors import PathgaugeError
from pathgauge.base.units import NS_PER_S
from pathgauge.host.addresses import Address, resolve
from pathgauge.host.clock import read_clocks
from pathgauge.host.interfaces import has_link
from pathgauge.metrics.evidence.observer import PROBE_INTERVAL_S, Observer
from pathgauge.metrics.evidence.records import Record
from pathgauge.metrics.probes.entries import Probes
from pathgauge.protocols.stamp.packets import AUTHENTICATED, OPEN
from pathgauge.protocols.twamp.client import Identity
from pathgauge.services.monitor.channel import ProbeChannel, Route, TwampChannel

_QUIET_S = 2.5 * PROBE_INTERVAL_S  # two probes in a row went unanswered: try every other way too
_TRIAL_S = 10.0  # between the probes of a channel that is not in use, to know whether it works
_LOOK_UP_S = 10.0  # between look-ups of the names, while replies are missing
_MAX_ADDRESSES = 2  # of a name: one of each family
_BREAK_S = 1.5  # a timer this late, or a step of the clock this large, breaks the observation
_AFTER_TEST_S = 1.0  # for the queues that a test has filled
_PING_BYTES = 16


class Target(NamedTuple):
    host: str
    port: int  # of its reflector
    secret: bytes | None
    twamp: Identity | None = None
    source_port: int | None = None


class Watcher:
    """The first target is the server. Its reflector is preferred to ICMP, since routers do not
    answer in its place and it shows that the server's program runs.
    """

    def __init__(
        self,
        targets: Sequence[Target],
        route: Route,
        ip_version: int | None,
        has_answered_before: bool,
        save: Callable[[list[Record]], None],
    ) -> None:
        self._targets, self._route, self._ip_version, self._save = targets, route, ip_version, save
        self._channels: list[list[ProbeChannel]] = [[] for _ in targets]
        self._leader: ProbeChannel | None = None  # its probes give the minutes their delay and loss
        self._clocks = read_clocks()
        self._tested_until_s = -inf
        self.observer = Observer(self._clocks.wall_ns / NS_PER_S, has_answered_before)
        self.sent = 0
        self.may_send = True

    @property
    def channels(self) -> list[ProbeChannel]:
        return [each for channels in self._channels for each in channels]

    @property
    def has_heard(self) -> bool:
        return any(each.heard_s > -inf for each in self.channels)

    @contextmanager
    def during_test(self) -> Iterator[None]:
        self._tested_until_s = inf
        try:
            yield
        finally:
            self._tested_until_s = self._now_s() + _AFTER_TEST_S

    async def run(self) -> None:
        looking_up = asyncio.create_task(self._follow_names())
        try:
            while True:
                self._tick()
                await asyncio.sleep(PROBE_INTERVAL_S)
        finally:
            looking_up.cancel()
            for channel in self.channels:
                channel.close()
            now_s = self._now_s()
            self._save([*self.observer.look_away(now_s), self.observer.minute(now_s)])
            await asyncio.wait([looking_up])

    async def _follow_names(self) -> None:
        while True:
            for at, target in enumerate(self._targets):
                if not any(map(self._is_heard, self._channels[at])):
                    with suppress(PathgaugeError):  # the resolver may be behind the same outage
                        self._channels[at] = await self._channels_to(target, self._channels[at])
            await asyncio.sleep(_LOOK_UP_S)

    async def _channels_to(self, target: Target, old: list[ProbeChannel]) -> list[ProbeChannel]:
        addresses = await resolve(target.host, target.port, self._ip_version, *self._route)
        known = {(each.probes.protocol, each.address): each for each in old}
        stamp_bytes = (AUTHENTICATED if target.secret else OPEN).base_bytes
        kinds = [
            Probes(
                protocol="twamp" if target.twamp else "stamp",
                schedule="periodic",
                interval_s=0,
                payload_bytes=stamp_bytes,
                source_port=target.source_port,
            ),
            Probes(protocol="icmp", schedule="periodic", interval_s=0, payload_bytes=_PING_BYTES),
        ]
        channels = [
            known.pop((probes.protocol, address))
            if (probes.protocol, address) in known
            else self._new_channel(probes, address, target)
            for probes in kinds
            for address in addresses[:_MAX_ADDRESSES]
        ]
        for channel in known.values():
            channel.close()
        return channels

    def _new_channel(self, probes: Probes, address: Address, target: Target) -> ProbeChannel:
        if target.twamp and probes.protocol == "twamp":
            return TwampChannel(probes, address, self._route, target.twamp, self._on_event)
        return ProbeChannel(probes, address, self._route, target.secret, self._on_event)

    def _is_heard(self, channel: ProbeChannel) -> bool:
        return self._clocks.monotonic_ns / NS_PER_S - channel.heard_s < _QUIET_S

    def _now_s(self) -> float:
        before, self._clocks = self._clocks, read_clocks()
        before_s, now_s = before.wall_ns / NS_PER_S, self._clocks.wall_ns / NS_PER_S
        if not -PROBE_INTERVAL_S < now_s - before_s < _BREAK_S:
            self._save(self.observer.on_break(before_s, now_s))
        return now_s

    def _is_in_test(self, now_s: float) -> bool:
        """Probes that were sent in a test count as lost only their timeout later."""
        return now_s < self._tested_until_s + (self._leader.probes.timeout_s if self._leader else 0)

    def _on_event(self, channel: ProbeChannel, round_trip_ms: float | None) -> None:
        now_s, servers = self._now_s(), self._channels[0]
        if channel not in servers:
            self.observer.has_second_target = True
        # Once the reflector has answered, a ping shows only that the server's host is up.
        has_reflector = any(e.probes.protocol != "icmp" and e.heard_s > -inf for e in servers)
        is_server = channel in servers and not (has_reflector and channel.probes.protocol == "icmp")
        self._save(self.observer.on_sign_of_life(now_s, is_server and round_trip_ms is not None))
        if channel is self._leader and round_trip_ms is not None and not self._is_in_test(now_s):
            self.observer.on_probe(round_trip_ms)

    def _tick(self) -> None:
        now_s, observer = self._now_s(), self.observer
        if observer.silent_s(now_s) > _QUIET_S or not any(map(self._is_heard, self.channels)):
            if not self.may_send or not has_link([e.address for e in self.channels], *self._route):
                self._save(observer.look_away(now_s))
            elif now_s < self._tested_until_s and observer.silent_s(now_s) > _QUIET_S:
                self._save(observer.look_away(now_s, 0))
        self._save(observer.on_tick(now_s))
        working = next(filter(self._is_heard, self._channels[0]), None)
        self._leader = working or self._leader
        for channel in self.channels:
            lost = channel.take_lost()
            if (
                channel is self._leader
                and observer.counts_loss(now_s)
                and not self._is_in_test(now_s)
            ):
                for _ in range(lost):
                    observer.on_probe(None)
            is_trial_due = self._clocks.monotonic_ns / NS_PER_S - channel.sent_s >= _TRIAL_S
            if self.may_send and (working in (None, channel) or is_trial_due):
                channel.send()
                self.sent += 1
