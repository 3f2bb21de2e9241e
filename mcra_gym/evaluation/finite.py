"""Traffic that ends: whole passes, each played until its last device is delivered."""

import math
from typing import Any

from mcra_gym.checks import InputError
from mcra_gym.control import Controller
from mcra_gym.evaluation.intervals import mean_interval
from mcra_gym.evaluation.run import Request, Run

MAX_DRAIN_SLOTS = 5_000_000
_FEWEST_PASSES, _MOST_PASSES = 16, 10_000
_CHECK_EVERY = 16


def measure_passes(controller: Controller, request: Request) -> dict[str, Any]:
    scenario, schedule = request.scenario, request.scenario.schedule
    assert schedule is not None
    if request.warmup:
        raise InputError(
            "warmup applies only to steady traffic; bursts and traces are scored whole"
        )
    capacity = scenario.capacity_load * scenario.channels * (1 - scenario.feedback_loss)
    devices = schedule.devices + scenario.initial_backlog[1]
    _check_drain(devices - capacity * schedule.duration, capacity)
    passes = min(max(math.ceil(request.slots / schedule.duration), _FEWEST_PASSES), _MOST_PASSES)
    run = Run(controller, request, passes)
    run.play(schedule.duration)
    _check_drain(run.hidden["backlog"].max(), capacity)

    # A controller that cannot drain at a tenth of capacity counts as unstable.
    feedback = scenario.feedback_delay + scenario.feedback_interval
    give_up = run.slot + 2000 + 100 * feedback + 10 * run.hidden["backlog"].max() / capacity
    while run.hidden["backlog"].any() and run.slot < give_up:
        run.play(_CHECK_EVERY)

    drained = not run.hidden["backlog"].any()
    load = run.total("delivered").mean() / (schedule.duration * scenario.channels)
    arrivals = float(run.total("arrivals").mean())
    fields = run.summary(drained, schedule.duration, float(load))
    fields["arrivals"] = int(arrivals) if arrivals.is_integer() else arrivals
    if drained:
        fields["drain_time"], fields["drain_time_ci"] = mean_interval(run.hidden["last_delivery"])
    return fields


def _check_drain(backlog: float, capacity: float) -> None:
    if backlog > MAX_DRAIN_SLOTS * capacity:
        raise InputError(
            f"this traffic needs about {backlog / capacity:,.0f} slots to drain, and the limit is "
            f"{MAX_DRAIN_SLOTS:,}: use fewer devices or more channels"
        )
