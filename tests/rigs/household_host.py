"""Runs the monitor's real decisions in a simulated household, on a virtual clock."""

from bisect import bisect_right
from collections import Counter
from heapq import heappop, heappush
from itertools import count
from math import inf
from random import Random

from pathgauge.metrics.evidence.records import Postponed
from pathgauge.metrics.monitor import actions
from pathgauge.metrics.monitor.core import MonitorCore
from pathgauge.metrics.monitor.setup import Load, Reading, Setup
from pathgauge.metrics.trace.samples import Answer
from tests.rigs.household import START_S, Away, Cut, Download, KeyChange
from tests.rigs.household_history import ZONE, History
from tests.rigs.household_loads import LOAD_S, run_test
from tests.rigs.household_network import OTHER_HOSTS, SERVERS, Network

# What is played beat by beat: after a start, around each change, and around each test.
_AFTER_START_S, _BEFORE_S, _AFTER_S, _AROUND_TEST_S = 120.0, 8.0, 60.0, 3.0
_LEAST_SKIP_S = 5.0
_PUT_OFF_S = 1200.0  # skipped at once while a test is put off, so that it may start this much late
_PROBE_BYTES = {actions.SendProbe: 184, actions.AskAddress: 416, actions.SendHop: 200}


def play(home, events, for_s, seed=0, skips=True):
    """Without `skips`, every beat is played."""
    host = Host(home, events, for_s, seed, skips)
    host.run()
    return host


class Host:
    def __init__(self, home, events, for_s, seed, skips):
        self.home, self.for_s = home, for_s
        self.events = sorted(events, key=lambda each: each.at_s)
        self.history, self.notices, self.trials = History(), [], []
        self.used_bytes = Counter()  # by the true month
        self.logins = 0
        self._rng, self._skips = Random(seed), skips
        self._network = Network(home, self._rng)
        self._now_s = self._boot_s = self._clock_error_s = self._awake_s = self._sampled_s = 0.0
        self._core = self._load = None
        self._is_asleep = self._is_put_off = False
        self._replies, self._order = [], count()
        self._keys, self._key = {}, 0  # that each way signs with, and the server's
        self._bytes = self._counted_s = self._bytes_per_s = 0
        times_s = {for_s}
        for each in events:
            times_s |= {each.at_s, each.end_s, each.end_s + getattr(each, "set_after_s", 0)}
            times_s.add(each.at_s + (getattr(each, "lte_after_s", 0) or 0))
        self._changes_s = sorted(each for each in times_s if each <= for_s)

    @property
    def records(self):
        return self.history.records

    @property
    def has_wrong_clock(self):
        return bool(self._clock_error_s)

    def verdict(self):
        return self.history.verdict(self.home.contract)

    def run(self):
        self._start()
        for change_s in self._changes_s:
            self._run_until(change_s)
            self._now_s = change_s
            self._change(change_s)
        if self._core:
            self._do(self._core.stop(self._own_s))
        self._book_probes()

    @property
    def _own_s(self):
        return self._now_s - self._boot_s

    def _reading(self):
        wall_s = START_S + self._now_s + self._clock_error_s
        return Reading(self._own_s, wall_s, not self._clock_error_s, self._network.link)

    def _start(self):
        home = self.home
        setup = Setup(
            zone=ZONE,
            loads=(Load("capacity", LOAD_S, 2),),
            every_s=home.every_s,
            contract=home.contract,
            budget_bytes=home.budget_bytes,
            home_hops=home.home_hops,
            targets=2 if home.also else 1,
            is_keyed=home.is_keyed,
            is_twamp=home.is_twamp,
        )
        self._core = MonitorCore(setup, self.history.open(), self._reading(), self._rng)
        self._keys, self._is_put_off, self._awake_s = {}, False, self._now_s + _AFTER_START_S

    def _change(self, now_s):
        begun = self.events[: bisect_right(self.events, now_s, key=lambda each: each.at_s)]
        self._network.set([each for each in begun if each.end_s > now_s], now_s)
        self._awake_s = max(self._awake_s, now_s + _AFTER_S)
        for each in begun:
            if isinstance(each, Away):
                self._follow(each, now_s)
            self._network.leases += isinstance(each, Cut) and each.new_address * (
                each.end_s == now_s
            )
            self._key += isinstance(each, KeyChange) and each.at_s == now_s

    def _follow(self, away, now_s):
        if now_s == away.at_s:
            self._book_probes()
            self._replies.clear()
            self._is_asleep = True
            if away.how in ("stop", "reboot"):
                self._do(self._core.stop(self._own_s))
            if away.how != "suspend":
                self._core = self._load = None
        if now_s == away.end_s:
            self._is_asleep, self._counted_s = False, now_s
            if away.how == "reboot":
                self._boot_s, self._clock_error_s = now_s - 20, away.clock_error_s
            if away.how != "suspend":
                self._start()
        if now_s == away.end_s + away.set_after_s:
            self._clock_error_s = 0.0

    def _run_until(self, until_s):
        core, replies = self._core, self._replies
        while not self._is_asleep:
            due_s = core.deadline_s + self._boot_s + 1e-6
            next_s = min(due_s, replies[0][0] if replies else inf)
            if next_s >= until_s:
                return
            self._now_s = max(self._now_s, next_s)
            if next_s < due_s:
                _, _, call, arguments = heappop(replies)
                call(*arguments)
                continue
            if self._load and self._now_s >= self._load[0]:
                self._end_test()
            if self._now_s - self._sampled_s >= 1:
                self._count_traffic()
            self._do(core.due(self._reading()))
            if self._skips and self._now_s > self._awake_s:
                self._skip(until_s - _BEFORE_S)

    def _skip(self, until_s):
        core, now_s = self._core, self._now_s
        if self._load:
            until_s = min(until_s, self._load[0] - 1)
        elif self._is_put_off:
            until_s = min(until_s, now_s + _PUT_OFF_S)
        else:
            until_s = min(until_s, core.next_test_s + self._boot_s - _AROUND_TEST_S)
        if until_s - now_s < _LEAST_SKIP_S:
            return
        while self._replies:  # early, but with their true round trips
            _, _, call, arguments = heappop(self._replies)
            call(*arguments)
        if core.pass_steady(until_s - now_s):
            self._book_probes()
            self._bytes, self._counted_s = (until_s - now_s) * self._bytes_per_s, until_s
            self._book(self._bytes)
            self._bytes, self._awake_s = 0, until_s + _AROUND_TEST_S * (not self._load)

    def _book(self, used_bytes):
        self.used_bytes[f"{ZONE.local(START_S + self._now_s):%Y-%m}"] += used_bytes

    def _book_probes(self):
        """Skipped time is booked at the rate of the latest long stretch that was played."""
        if self._now_s - self._counted_s >= _AFTER_S:
            self._bytes_per_s = self._bytes / (self._now_s - self._counted_s)
        self._book(self._bytes)
        self._bytes, self._counted_s = 0, self._now_s

    def _count_traffic(self):
        downloads = [each for each in self._network.events if isinstance(each, Download)]
        now_s, is_routers_turn = self._own_s, self._now_s // 10 != self._sampled_s // 10
        self._sampled_s = self._now_s
        mbps = self.home.down_mbps * sum(each.share for each in downloads if each.by_this_host)
        self._core.on_traffic("host", now_s - 1, now_s, {"down": mbps, "up": 0})
        if self.home.asks_router and is_routers_turn:
            shares = (each.share * min(1, (self._now_s - each.at_s) / 10) for each in downloads)
            mbps = self.home.down_mbps * sum(shares)
            self._core.on_traffic("router", now_s - 10, now_s, {"down": mbps, "up": 0})

    def _later(self, trip_ms, call, *arguments):
        heappush(self._replies, (self._now_s + trip_ms / 1000, next(self._order), call, arguments))

    def _do(self, todo):
        core = self._core
        for action in todo:
            self._bytes += _PROBE_BYTES.get(type(action), 0)
            match action:
                case actions.SendProbe():
                    self._probe(action.way, action.serial, action.renew)
                case actions.SendHop():
                    self._probe_hop(action)
                case actions.AskAddress(way):
                    self._probe(way, None, False)
                case actions.AskRouter(_, address, serial):
                    if (trip_ms := self._network.knock(address)) is not None:
                        self._later(trip_ms, core.on_router_answer, serial)
                case actions.Save(records, month, cost_bytes):
                    self.history.save(records, month, cost_bytes)
                    self._is_put_off |= any(isinstance(each, Postponed) for each in records)
                case actions.RememberUplinks(state):
                    self.history.uplinks = state
                case actions.Retime(step_ms, old_month, new_month):
                    self.history.retime(step_ms, old_month, new_month)
                case actions.LookUp(target):
                    self._later(1, self._on_addresses, target)
                case actions.CloseWay(way):
                    self._keys.pop(way, None)
                case actions.CheckDisk():
                    core.on_disk(True)
                case actions.StartTest(_, limit_mbps):
                    self._start_test(limit_mbps)
                case actions.Notice(text):
                    self.notices.append(text)

    def _on_addresses(self, target):
        home = self.home
        names = self._network.gateway.addresses if home.also == "router" else OTHER_HOSTS
        names = names if target else SERVERS
        both = home.has_two_addresses and not target
        self._do(self._core.on_addresses(target, names if both else [names[home.is_ipv6]]))

    def _probe(self, way, serial, renew):
        home, network = self.home, self._network
        is_ping, is_server = way.protocol == "ping", way.target == actions.SERVER
        if is_ping and not home.may_ping:
            return
        met = network.send(way.address, self._now_s)
        has_arrived = met and met[0] == "arrived"
        if is_server and not is_ping:
            is_open = home.has_reflector and not network.is_program_down
            can_log_in = has_arrived and is_open and not network.is_key_stale
            if renew and (can_log_in or not home.is_twamp):
                self._keys[way] = self._key - network.is_key_stale
                self.logins += home.is_twamp
            if way not in self._keys:
                return
            # A TWAMP session outlives the key that it began with.
            if is_open and home.is_keyed and not home.is_twamp and self._keys[way] != self._key:
                return
        else:
            is_open = is_ping or home.also == "reflector"
        if not has_arrived:
            return
        _, node, trip_ms = met
        if not is_open:
            if node.may_answer(self._now_s, self._rng):
                self._later(trip_ms, self._tell, self._core.on_refusal, way)
        elif serial is not None:
            self._later(trip_ms, self._tell, self._core.on_reply, way, serial, trip_ms)
        elif home.tells_address and not home.is_twamp:
            address = network.public_address(":" in way.address)
            self._later(trip_ms, self._tell, self._core.on_public_address, way, address)

    def _tell(self, call, *arguments):
        call(*arguments, self._own_s)

    def _probe_hop(self, probe):
        if not (met := self._network.send(probe.address, self._now_s, probe.hop)):
            return
        kind, node, trip_ms = met
        if kind == "arrived" and not node.may_answer(self._now_s, self._rng):
            return
        answer = Answer(
            kind=kind,
            address=node.addresses[":" in probe.address],
            serial=None if node.habit.is_terse else probe.serial,
            arrived_s=self._own_s + trip_ms / 1000,
        )
        self._later(trip_ms, self._on_hop_answer, probe.address, answer)

    def _on_hop_answer(self, towards, answer):
        self._core.on_hop_answer(towards, answer)
        self._do(self._core.due(self._reading()))

    def _start_test(self, limit_mbps):
        now_s, wall_s = self._now_s, self._reading().wall_s
        report, router, trial, used_bytes = run_test(
            self.home, self.events, now_s, wall_s, limit_mbps, self._rng
        )
        self._book(used_bytes)
        self._load = now_s + (LOAD_S if used_bytes else 3), report, router, trial
        self._is_put_off = False

    def _end_test(self):
        (_, report, router, trial), self._load = self._load, None
        self.trials.append(trial)
        self._awake_s = max(self._awake_s, self._now_s + _AROUND_TEST_S)
        self._do(self._core.on_report(report, self._own_s, router))
