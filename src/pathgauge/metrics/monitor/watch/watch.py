"""Sends a beat of probes three times a second, and hands each beat on once its fate is known."""

from collections import deque
from collections.abc import Sequence
from itertools import islice
from math import inf
from random import Random
from statistics import median

from pathgauge.base.report import Report
from pathgauge.metrics.capacity.line import LineState
from pathgauge.metrics.evidence import budget
from pathgauge.metrics.evidence.budget import PROBE_INTERVAL_S
from pathgauge.metrics.evidence.records import Outage, Record
from pathgauge.metrics.monitor.actions import (
    SERVER,
    Action,
    CloseWay,
    Notice,
    RememberUplinks,
    Save,
    SendProbe,
    Way,
)
from pathgauge.metrics.monitor.purse import probe_bytes
from pathgauge.metrics.monitor.setup import Link, Past, Setup
from pathgauge.metrics.monitor.timeline import Timeline
from pathgauge.metrics.monitor.traffic import Traffic
from pathgauge.metrics.monitor.watch.baseline import Baseline
from pathgauge.metrics.monitor.watch.beats import BEATS_PER_S, Beat
from pathgauge.metrics.monitor.watch.fallback import Fallback
from pathgauge.metrics.monitor.watch.minutes import Minutes
from pathgauge.metrics.monitor.watch.route import Route
from pathgauge.metrics.monitor.watch.scout import Scout
from pathgauge.metrics.monitor.watch.silences import Silences
from pathgauge.metrics.monitor.watch.spell_blame import loaded_round, place_delay
from pathgauge.metrics.monitor.watch.spells import QUEUED_MS, Spells
from pathgauge.metrics.monitor.watch.tally import Blame
from pathgauge.metrics.monitor.watch.uplinks import PROVIDER_HOPS, Sighting, Uplinks
from pathgauge.metrics.monitor.watch.ways import Ways
from pathgauge.metrics.trace.ledger import TIMEOUT_S
from pathgauge.metrics.trace.samples import Answer

_QUIET_S = 2.5 * PROBE_INTERVAL_S  # two probes in a row went unanswered
_QUIET_REFUSALS_S = 2.2  # a host refuses only one probe a second
_HOPS_WAIT_S = 1.0  # for the hops' answers, beyond the server's
# After a start, a suspend or a new link, the host's own network may need this long to work again.
SETTLING_S = 30.0
_AFTER_TEST_S = 1.0  # for the queues that a test has filled
_RECENT_BEATS = 6 * BEATS_PER_S
_QUEUE_BEATS = 2 * BEATS_PER_S
_NEW_DELAY_MS, _NEW_DELAY_SHARE = 5.0, 0.3  # more than a reconnect changes the least round trip
_WARN_AFTER_S = 15.0
_NO_REPLY = (
    "warning: No probe has been answered, so outages cannot be seen. Add {} to the "
    "server's command, or allow this user to send ICMP."
)
_KEY_IGNORED = (
    "warning: The server's host is up, but its reflector ignores the probes. This is no outage. "
    "If the server has a new key, put it into this host's key file."
)


class Watch:
    def __init__(
        self,
        setup: Setup,
        past: Past,
        timeline: Timeline,
        traffic: Traffic,
        now_s: float,
        rng: Random,
    ) -> None:
        self.ways = Ways(setup, now_s)
        self.is_looking = False  # a test is about to start
        self.tested_until_s = -inf
        self._setup, self._traffic = setup, traffic
        self._records: list[Report | Record] = []
        self._scout = Scout(setup.home_hops, self.ways, rng)
        self._uplinks = Uplinks(past.uplinks)
        self._fallback = Fallback(timeline, self._uplinks, self._records.append)
        self._silences = Silences(timeline, setup.is_keyed, self._route, self._fallback.on_outage)
        self._spells = Spells(timeline, self._route, self._records.append)
        self._minutes, self._baseline = Minutes(timeline), Baseline()
        self._waiting: deque[Beat] = deque()
        self._recent: deque[Beat] = deque(maxlen=_RECENT_BEATS)
        self._serial = self._used_bytes = 0
        self._began_s = self._silences.restart_s = now_s
        self._heard_s = -inf
        self._witnesses: set[Way] = set()  # that answered before the present silence
        # Silence proves nothing if the targets have never answered: they may ignore probes.
        self._blind_until_s = now_s + SETTLING_S if past.has_had_replies else inf
        self._warning: str | None = None

    def _route(self) -> Route:
        return self._scout.route

    @property
    def deadline_s(self) -> float:
        return min((e.tracer.deadline_s for e in self._scout.mapping if e.tracer), default=inf)

    @property
    def is_down(self) -> bool:
        """A server whose reflector is silent may still serve tests."""
        return self._silences.party in ("home", "line", "unplaced")

    @property
    def has_no_link(self) -> bool:
        """This host has long had no way to the server's address."""
        recent = self._recent
        is_down = len(recent) == recent.maxlen and recent[0].link == recent[-1].link == "down"
        return is_down and self.ways.address is not None

    @property
    def has_open_fault(self) -> bool:
        return bool(self._silences.party) or self._spells.is_open or self._fallback.is_open

    @property
    def is_ready(self) -> bool:
        """For a test: the uplink is known, and there is no queue to place."""
        is_known = self._route().is_mapped and not self._scout.mapping and not self._is_checking
        return is_known and (self._queued_ms() or 0) < QUEUED_MS

    @property
    def _is_checking(self) -> bool:
        is_unread = any(each.sighting and each.is_checking for each in self._waiting)
        return self._scout.noticed_s is not None or is_unread

    @property
    def _is_refusal_only(self) -> bool:
        """The server's only sign of life is that it refuses the probes."""
        return self._heard_s > -inf and not self.ways.has_replied

    def is_quiet(self, now_s: float) -> bool:
        return now_s - self._heard_s > (_QUIET_S if self.ways.has_replied else _QUIET_REFUSALS_S)

    def take_used_bytes(self) -> int:
        used_bytes, self._used_bytes = self._used_bytes, 0
        return used_bytes

    def end_test(self, now_s: float) -> None:
        self.tested_until_s = now_s + _AFTER_TEST_S

    def beat(self, now_s: float, link: Link, may_send: bool) -> list[Action]:
        if self._waiting:
            self._waiting[-1].covers_s = (
                now_s - self._waiting[-1].sent_s - self._waiting[-1].steady_s
            )
        self._serial += 1
        beat = Beat(serial=self._serial, sent_s=now_s, link=link)
        if not may_send or (link == "down" and self._setup.home_hops):
            self._go_blind(now_s)
        if now_s < self._blind_until_s:
            beat.fate = "unobserved"
        elif now_s < self.tested_until_s or self._is_refusal_only:
            beat.fate = "uncounted"
        if self._traffic.excess(now_s):
            beat.household = "busy"
        elif self._traffic.is_quiet(now_s):
            beat.household = "quiet"
        self._waiting.append(beat)
        self._recent.append(beat)
        actions = self._probes(beat) if may_send else []
        self._used_bytes += sum(probe_bytes(each, self._setup.is_keyed) for each in actions)
        beat.is_checking = self._scout.noticed_s is not None
        self._settle(now_s, is_last=False)
        actions += self.map_routes(now_s) if may_send else []
        return actions + self._warnings(now_s, may_send) + self._saves()

    def _go_blind(self, now_s: float) -> None:
        """The beats since the last reply say nothing of the line either."""
        if not self._silences.party:
            for each in reversed(self._waiting):
                if each.is_alive:
                    break
                each.fate = "unobserved"
        self._blind_until_s = max(self._blind_until_s, now_s + SETTLING_S)
        self._silences.restart_s = now_s
        self._scout.doubt(now_s)

    def _probes(self, beat: Beat) -> list[Action]:
        """The hops are probed first. If the server's probe is then lost, theirs met the fault too."""
        now_s, scout, actions = beat.sent_s, self._scout, list[Action]()
        is_quiet, is_free = self.is_quiet(now_s), now_s >= self.tested_until_s
        is_suspect = self._spells.is_suspected
        is_suspect |= self.is_looking and (self._queued_ms() or 0) >= QUEUED_MS
        if is_quiet and self._heard_s > -inf:
            beat.other_target = False if self._witnesses else None
        elif self.ways.has_other_targets:
            self._witnesses = set(filter(scout.is_witness, self.ways.working(now_s)))
        if self.ways.address and (is_free or self._silences.party):
            if self._has_missed_one() and not self._route().tracer:
                actions.append(scout.feel(beat))
            if not is_quiet and is_free:
                scout.is_alert = self._uplinks.is_on_fallback
                actions += scout.routine(beat, is_suspect)
            if (is_quiet and self._blind_until_s < inf) or is_suspect:
                actions += scout.inquire(beat, is_quiet)
        probes = self.ways.probes(now_s, beat.serial, is_quiet, not is_suspect)
        return actions + [each for each in probes if not self._is_to_router(each)]

    def _is_to_router(self, action: Action) -> bool:
        """A router that --also names would spend on refusals the answers that place a fault."""
        if not isinstance(action, SendProbe) or action.way.target == SERVER:
            return False
        return self._route().hop_of(action.way.address) is not None

    def _has_missed_one(self) -> bool:
        """The probe before this beat is overdue, and the one before that was answered in time."""
        if len(self._recent) < 3 or self._recent[-2].is_alive:
            return False
        return (self._recent[-3].round_trip_ms or inf) < PROBE_INTERVAL_S * 1000

    def map_routes(self, now_s: float) -> list[Action]:
        actions: list[Action] = []
        for route in self._scout.mapping:
            actions += route.map_probes(now_s)
            if route.tracer and route.tracer.is_done:
                addresses = self._scout.end_map(route, now_s)
                if route is self._route():
                    self._sight(addresses, now_s)
        self._used_bytes += sum(probe_bytes(each, False) for each in actions)
        return actions

    def _sight(self, addresses: dict[int, str], now_s: float) -> None:
        scout, home_hops, route = self._scout, self._setup.home_hops, self._route()
        hops = {hop - home_hops: each for hop, each in addresses.items()}
        hops = {hop: each for hop, each in hops.items() if 0 < hop <= PROVIDER_HOPS}
        noticed_s, scout.noticed_s = now_s if scout.noticed_s is None else scout.noticed_s, None
        delays_ms = [ms for e in self._recent if e.sent_s >= noticed_s and (ms := e.round_trip_ms)]
        usual_ms = self._baseline.least_ms
        moved_ms = abs(min(delays_ms) - usual_ms) if delays_ms and usual_ms < inf else 0
        last = max(addresses, default=0) - home_hops
        if self._waiting:
            self._waiting[-1].sighting = Sighting(
                noticed_s=noticed_s,
                is_ipv6=":" in route.address,
                public_address=scout.public_address if scout.is_address_fresh else None,
                gateway=addresses.get(1) if home_hops else None,
                hops=hops,
                near_server=frozenset({last} - {1}),
                has_new_delay=moved_ms > max(_NEW_DELAY_MS, _NEW_DELAY_SHARE * usual_ms),
            )

    def _is_known(self, beat: Beat, now_s: float) -> bool:
        """A probe is lost once a later one has long been answered."""
        age_s = now_s - beat.sent_s
        if age_s >= TIMEOUT_S:
            return True
        if beat is self._waiting[-1] or (beat.hops and age_s < _HOPS_WAIT_S + beat.added_ms / 500):
            return False
        return beat.is_alive or (
            age_s > _HOPS_WAIT_S and any(e.is_alive for e in islice(self._waiting, 2, None))
        )

    def _settle(self, now_s: float, is_last: bool) -> None:
        waiting, silences = self._waiting, self._silences
        silences.is_refusal_only = self._is_refusal_only
        while waiting and (is_last or self._is_known(waiting[0], now_s)):
            if not silences.take(waiting, now_s, is_last):
                return
            beat, known = waiting.popleft(), self._uplinks.known
            uplink = known.current
            self._fallback.add(beat)
            if beat.sighting and known.current != uplink:
                self._baseline = Baseline()
                self._route().forget_silent()
            is_idle = beat.is_alive and beat.added_ms < QUEUED_MS
            if beat.is_calm and is_idle and not self._spells.is_suspected:
                self._route().learn(beat.hops)
            self._spells.add(beat)
            self._records += self._minutes.add(beat)

    def _warnings(self, now_s: float, may_send: bool) -> list[Action]:
        warning = None
        if may_send and self._blind_until_s == inf and now_s - self._began_s > _WARN_AFTER_S:
            warning = _NO_REPLY.format("--twamp" if self._setup.is_twamp else "--reflect")
        elif self._silences.party == "key" and self._silences.silent_s(now_s) > _WARN_AFTER_S:
            warning = _KEY_IGNORED
        is_new, self._warning = warning != self._warning, warning
        return [Notice(warning)] if warning and is_new else []

    def _saves(self) -> list[Action]:
        actions: list[Action] = []
        if self._records:
            # An outage is saved with the observed time around it, or a kill would skew the share.
            if any(isinstance(each, Outage) for each in self._records):
                self._records += self._minutes.so_far()
            actions.append(Save(self._records[:]))
            self._records.clear()
        if self._fallback.must_remember and self._uplinks.known.uplinks:
            actions.append(RememberUplinks(self._uplinks.state))
        self._fallback.must_remember = False
        return actions

    def look_away(self, now_s: float) -> list[Action]:
        """The host slept, or the monitor stops. The latest probes had no time to be answered."""
        newest_s = self._waiting[-1].sent_s if self._waiting else now_s
        for each in reversed(self._waiting):
            if each.is_alive or self._silences.party or newest_s - each.sent_s > _HOPS_WAIT_S:
                break
            each.fate = "unobserved"
        self._settle(now_s, is_last=True)
        self._silences.end(has_reply=False)
        self._fallback.end()
        self._spells.end(ended=False)
        self._records += self._minutes.end()
        self._go_blind(now_s)
        for route in self._scout.mapping:
            route.tracer = None
        self._fallback.must_remember = True
        return self._saves()

    @property
    def is_steady(self) -> bool:
        """The latest beat can stand for a long time, which one that was lost by chance cannot."""
        if not self._waiting or self.is_looking or self._scout.mapping:
            return False
        beat = self._waiting[-1]
        if beat.is_alive:
            return not (self._silences.party or self._is_checking)
        if self._silences.party:
            return not any(each.is_alive for each in self._waiting)
        return beat.fate == "unobserved"

    def pass_steady(self, seconds: float) -> None:
        self._waiting[-1].steady_s += seconds
        self._heard_s += seconds
        self._used_bytes += round(seconds * budget.CALM_BYTES_PER_S)
        self.ways.pass_steady(seconds)
        self._scout.pass_steady(seconds)

    def _queued_ms(self) -> float | None:
        latest = list(self._recent)[-_QUEUE_BEATS:]
        added_ms = [
            e.added_ms for e in latest if e.round_trip_ms is not None and e.fate == "counted"
        ]
        return median(added_ms) if added_ms else None

    def line_state(self) -> LineState:
        route, detour, queued_ms = self._route(), self._uplinks.detour, self._queued_ms()
        rounds = [loaded_round(each, route) for each in self._recent if each.hops and each.is_alive]
        queue = place_delay(rounds, route) if rounds else Blame(None)
        may_be_servers = queue.segment == "beyond" and queue.party != "line"
        return LineState(
            uplink=self._uplinks.known.current,
            is_uplink_sure=not (self._is_checking and len(self._uplinks.known.uplinks) > 0)
            and not (detour and detour.is_suspect),
            public_address=self._scout.public_address,
            home_hops=self._setup.home_hops,
            last_router=route.last_router or None,
            queued_ms=queued_ms and round(queued_ms, 1),
            queue_segment=None if may_be_servers else queue.segment,
            is_queue_on_line=queue.party == "line",
        )

    def _beat_with(self, serial: int) -> Beat | None:
        at = serial - self._waiting[0].serial if self._waiting else -1
        return self._waiting[at] if 0 <= at < len(self._waiting) else None

    def on_addresses(self, target: int, addresses: Sequence[str]) -> list[Action]:
        actions = self.ways.set_addresses(target, addresses)
        gone = {each.way.address for each in actions if isinstance(each, CloseWay)}
        return [*actions, *self._scout.forget(gone - {self.ways.address or ""})]

    def on_reply(self, way: Way, serial: int, round_trip_ms: float, now_s: float) -> None:
        is_server, beat = self.ways.on_sign(way, now_s, is_reply=True), self._beat_with(serial)
        if not is_server:
            if beat and way in self._witnesses:
                beat.other_target = True
            elif beat and way.target == SERVER and way.address == self.ways.address:
                beat.was_pinged = True
            return
        # A queue that holds probes past their timeout is no outage.
        beat = self._on_life(beat if round_trip_ms < TIMEOUT_S * 1000 else None, now_s)
        if beat and (beat.round_trip_ms is None or way == self.ways.leader):
            beat.round_trip_ms = round_trip_ms
            beat.added_ms = self._baseline.added_ms(way, round_trip_ms, now_s)

    def on_refusal(self, way: Way, now_s: float) -> None:
        if self.ways.on_sign(way, now_s, is_reply=False):
            self._on_life(None, now_s)
        if not self._waiting:
            return
        if way in self._witnesses:
            self._waiting[-1].other_target = True
        elif way.target == SERVER and way.address == self.ways.address:
            self._waiting[-1].was_refused, self._scout.refused_s = True, now_s

    def _on_life(self, beat: Beat | None, now_s: float) -> Beat | None:
        if self.is_quiet(now_s):
            self._scout.check_soon()
            # Whatever has changed is in effect only from now on.
            is_unsure = self._scout.noticed_s is not None and now_s - self._heard_s > TIMEOUT_S
            has_hops = self._route().last_router > self._setup.home_hops
            is_nameless = not (self._scout.public_address or has_hops)  # only a map can tell
            if is_unsure or (
                self._silences.party and (self._uplinks.is_on_fallback or is_nameless)
            ):
                self._scout.noticed_s = now_s
        self._heard_s, self._blind_until_s = now_s, -inf
        beat = beat or (self._waiting[-1] if self._waiting else None)
        if beat:
            beat.is_alive = True
            if beat.fate == "unobserved":
                beat.fate = "uncounted"
        return beat

    def on_public_address(self, way: Way, address: str, now_s: float) -> None:
        scout = self._scout
        if way.address != self.ways.address:
            return
        is_mapping = self._route().tracer is not None
        if address != scout.public_address and (scout.public_address or not is_mapping):
            scout.doubt(now_s)
        scout.public_address, scout.is_address_fresh = address, True

    def on_hop_answer(self, towards: str, answer: Answer) -> None:
        if route := self._scout.known_route(towards):
            route.on_answer(answer)

    def on_router_answer(self, serial: int) -> None:
        if beat := self._beat_with(serial):
            beat.router = True
        self._route().is_router_heard |= self._setup.home_hops == 1
