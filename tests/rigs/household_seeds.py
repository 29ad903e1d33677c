"""A household and its life, drawn from a seed."""

from math import exp, log
from random import Random

from pathgauge.metrics.evidence.contract import Contract, Speeds
from tests.rigs.household import (
    DAY_S,
    HOUR_S,
    START_S,
    Away,
    Congestion,
    Cut,
    Download,
    Home,
    KeyChange,
    Loss,
    ProgramDown,
    Router,
    bursts,
    flapping,
    router_restart,
)

TWO_WEEKS_S = 14 * DAY_S
_FIRST_EVENING_S = 10 * HOUR_S  # after the start


def _between(rng, least, most):
    """Each order of magnitude is as likely as the next."""
    return exp(rng.uniform(log(least), log(most)))


def _router(rng, is_own):
    habits = {
        Router(): 90 if is_own else 45,
        Router(burst=100, refill_s=0.01): 15,
        Router(share=0): 12,
        Router(share=0.2): 0 if is_own else 3,
        Router(share=0.8): 0 if is_own else 5,
        Router(burst=1, refill_s=rng.uniform(2, 8)): 0 if is_own else 8,
        Router(slow_ms=rng.uniform(20, 300)): 7,
        Router(is_terse=True): 5,
    }
    return rng.choices(list(habits), list(habits.values()))[0]


def _home(rng, is_quiet):
    home_hops = rng.choices((0, 1, 2), (1, 7, 2))[0]
    hops = rng.randint(max(3, home_hops + 2), 12)
    down_mbps = rng.choice((16, 50, 100, 250))
    promised_mbps = down_mbps * rng.choice((0.9, 1, 1, 1.2, 1.5))
    speeds = Speeds(*(round(promised_mbps * each, 1) for each in (1, 0.8, 0.5)))
    rule = rng.choices(("plain", "bnetza", "fcc"), (8, 1, 1))[0]
    has_reflector, is_twamp = rng.random() < 0.92, rng.random() < 0.1
    return Home(
        routers=tuple(_router(rng, hop <= home_hops) for hop in range(1, hops)),
        home_hops=home_hops,
        round_trip_ms=_between(rng, 2, 600 if rng.random() < 0.3 else 60),
        down_mbps=down_mbps,
        up_mbps=down_mbps / 4,
        wifi_mbps=rng.choice((40, 150, 400))
        if home_hops and not is_quiet and rng.random() < 0.5
        else None,
        is_ipv6=rng.random() < 0.2,
        may_ping=rng.random() < 0.7,
        has_reflector=has_reflector,
        tells_address=rng.random() < 0.8,
        has_firewall=rng.random() < 0.25,
        has_two_addresses=rng.random() < (0.7 if is_twamp else 0.1),
        also=rng.choice((None, None, None, "router" if home_hops else None, "ping", "reflector")),
        asks_router=bool(home_hops) and rng.random() < 0.3,
        is_keyed=rng.random() < 0.5,
        is_twamp=is_twamp and has_reflector,
        every_s=rng.choice((4, 6)) * HOUR_S,
        budget_bytes=down_mbps * rng.uniform(5e7, 4e8) + 2e9 if rng.random() < 0.2 else None,
        contract=Contract(rule, {"down": speeds}, None, rng.choice((None, 97, 99.5, 99.95))),
    )


def _link(rng, home):
    """Each segment is about as likely as the next."""
    choices = [home.access_link, home.access_link, home.server_link]
    choices.append(rng.randint(home.access_link, home.server_link))
    return rng.choice([*choices, rng.randint(1, home.home_hops)] if home.home_hops else choices)


def _outage(rng, home, at_s):
    link, hows = _link(rng, home), ["drops", "drops"]
    if link > 1:
        hows += ["rejects", "starves"]
    if link == 1:
        hows.append("unplugs")
    if link == home.access_link == 2 and home.is_ipv6 and not home.has_two_addresses:
        hows.append("withdraws")
    for_s = _between(rng, 1, 4 * HOUR_S if rng.random() < 0.4 else 120)
    return [Cut(at_s, for_s, link=link, how=rng.choice(hows))]


def _away(rng, at_s):
    how, for_s = (
        rng.choice(("stop", "kill", "suspend", "reboot", "reboot")),
        _between(rng, 30, 4 * HOUR_S),
    )
    error_s = rng.choice((0, DAY_S, -(START_S + at_s + for_s) + 20)) * (how == "reboot")
    return [Away(at_s, for_s, how=how, clock_error_s=error_s, set_after_s=_between(rng, 5, 900))]


def _mishap(rng, home, at_s):
    link, access = _link(rng, home), home.access_link
    kinds = {"outage": 12, "flapping": 1, "loss": 2, "bursts": 1, "delay": 1, "failover": 1}
    kinds |= {"reconnect": 1, "restart": bool(home.home_hops), "program": 1, "key": home.is_keyed}
    match rng.choices(list(kinds), list(kinds.values()))[0]:
        case "flapping":
            return flapping(
                at_s, rng.uniform(20, 90), link, rng.uniform(0.5, 1.8), rng.uniform(0.4, 3)
            )
        case "loss":
            return [
                Loss(at_s, _between(rng, 20, 3 * HOUR_S), link=link, ratio=_between(rng, 0.02, 0.5))
            ]
        case "bursts":
            return bursts(at_s, rng.uniform(20, 90), link, rng.uniform(0.05, 0.3), rng)
        case "delay":
            return [
                Congestion(at_s, _between(rng, 10, 600), link=link, delay_ms=_between(rng, 50, 900))
            ]
        case "failover":
            after_s = rng.uniform(2, 30)
            return [
                Cut(
                    at_s, after_s + _between(rng, 30, 12 * HOUR_S), link=access, lte_after_s=after_s
                )
            ]
        case "reconnect":
            how = "starves" if home.home_hops else "unplugs"
            return [Cut(at_s, _between(rng, 2, 40), link=access, how=how, new_address=True)]
        case "restart":
            return router_restart(
                home, at_s, rng.uniform(20, 90), rng.uniform(5, 120), rng.random() < 0.5
            )
        case "program":
            return [ProgramDown(at_s, _between(rng, 3, 4 * HOUR_S))]
        case "key":
            return [KeyChange(at_s, _between(rng, 60, 12 * HOUR_S))]
    return _outage(rng, home, at_s)


def draw(seed, for_s=TWO_WEEKS_S):
    """Returns the home, its events, and whether it is wired and has no traffic of its own."""
    rng = Random(seed)
    is_quiet = rng.random() < 0.4
    home, events, days = _home(rng, is_quiet), [], round(for_s / DAY_S)
    for _ in range(round(rng.uniform(0.7, 1.8) * days)):
        at_s = rng.uniform(0, for_s)
        if events and rng.random() < 0.15:  # trouble seldom comes alone
            at_s = max(0, events[-1].end_s + rng.uniform(-60, 120))
        events += _mishap(rng, home, at_s)
    faults = list(events)
    for week in range(0, days, 5):
        at_s = (week + rng.uniform(0.1, 4.5)) * DAY_S
        if (near := rng.choice(faults)).at_s // (5 * DAY_S) == week // 5 and rng.random() < 0.5:
            at_s = min(near.at_s + rng.uniform(0, min(near.for_s, 60)), (week + 4.5) * DAY_S)
        events += _away(rng, at_s) if rng.random() < 0.7 else []
    if rng.random() < 0.25:
        link, delay_ms, share = _link(rng, home), _between(rng, 15, 250), rng.uniform(0.3, 0.9)
        events += [
            Congestion(
                _FIRST_EVENING_S + day * DAY_S,
                4 * HOUR_S,
                link=link,
                delay_ms=delay_ms,
                rate_share=share,
            )
            for day in range(days)
        ]
    for _ in range(0 if is_quiet else round(rng.uniform(0.2, 0.8) * days)):
        share, queue_ms = rng.choice((0.1, 0.3, 1, 1)), _between(rng, 10, 400)
        is_own = rng.random() < 0.3 or not home.home_hops
        at_s, length_s = rng.uniform(0, for_s), _between(rng, 120, 6 * HOUR_S)
        events.append(Download(at_s, length_s, share=share, queue_ms=queue_ms, by_this_host=is_own))
    return home, [each for each in events if each.at_s < for_s], is_quiet
