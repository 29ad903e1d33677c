"""A simulated default test, which restarts if the link shows the need, as `ClientTest` does."""

from msgspec.structs import asdict, replace

from pathgauge.metrics.capacity.analysis.summary import PhaseRecord, summarize
from pathgauge.protocols.udpstp.client.restart import (
    LATEST_S,
    POLL_S,
    join_records,
    plan_restart,
)
from pathgauge.protocols.udpstp.connection import State
from tests.rigs.simulation import EPOCH_NS, TRACKING, Simulation


def default_test(direction, link, **settings):
    first, plans = Simulation(direction, link, **TRACKING | settings), []
    machine = first.client.machine

    def began_s():
        return (machine.record.started_wall_ns - EPOCH_NS) / 1e9

    def poll():
        if machine.state is State.RUNNING and (
            plan := plan_restart([machine.record], first.asked, first.seconds - began_s())
        ):
            plans.append(plan)
            first.client.carry_out(machine.stop(first.client.now()))

    for step in range(round((LATEST_S + 1) / POLL_S)):
        first.after(step * POLL_S, poll)
    first.run()
    if not plans:
        return first.result()
    [plan] = plans
    start_s = began_s() + plan.setup_at_s
    second = Simulation(direction, link, start_s=start_s, **asdict(plan.settings)).run()
    last = second.client.machine
    return summarize(
        PhaseRecord(
            direction=direction,
            engine="native",
            records=join_records([machine.record], [last.record]),
            completed=last.failure is None,
            asked=replace(second.asked, duration_s=first.asked.duration_s),
        )
    )
