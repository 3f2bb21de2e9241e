"""Steady traffic: warm up, measure, and check that the backlog has settled."""

import math
from typing import Any

import numpy as np

from mcra_gym.checks import InputError
from mcra_gym.control import Controller
from mcra_gym.evaluation.run import Request, Run
from mcra_gym.scenario import Scenario

MAX_WARMUP = 5_000_000
_SHORTEST_WARMUP = 200
_RUN_COUNTS = (1000, 500, 250, 200, 100, 50, 40)


def measure_steady_state(controller: Controller, request: Request) -> dict[str, Any]:
    scenario = request.scenario
    warmup = settling_time(scenario) if request.warmup is None else request.warmup
    if request.warmup is None and warmup > MAX_WARMUP:
        raise InputError(
            f"this scenario needs about {warmup:,} slots to settle, and the limit is "
            f"{MAX_WARMUP:,}: lower the load or initial_backlog, or set warmup yourself"
        )
    # Many runs are fast and give a good interval, but each one pays for its own warm-up.
    lanes = next((n for n in _RUN_COUNTS if n * warmup <= request.slots), _RUN_COUNTS[-1])
    length = math.ceil(request.slots / lanes)
    run = Run(controller, request, lanes)

    stable = False
    patient = request.warmup is None and not scenario.overloaded
    for stretch in (warmup, 4 * warmup, 16 * warmup) if patient else (warmup,):
        run.play(stretch // 2)
        earlier = run.hidden["backlog"].copy()
        run.play(stretch - stretch // 2)
        run.begin_measuring()
        run.play(length)
        growth = run.hidden["backlog"] - earlier
        if stable := not scenario.overloaded and _settled(scenario, growth, stretch // 2 + length):
            break
    arrivals = int(run.total("arrivals").sum())
    return run.summary(stable, length, scenario.mean_load) | {"arrivals": arrivals}


def settling_time(scenario: Scenario) -> int:
    """Slots after which the start is forgotten: twenty relaxation times of the queue, and more."""
    if scenario.overloaded:
        return _SHORTEST_WARMUP
    capacity = scenario.capacity_load * scenario.channels
    drift, variance = capacity * scenario.headroom, 2 * capacity
    variance += scenario.traffic_excess_variance
    if scenario.channel_range and scenario.channel_change_prob > 0:
        width = scenario.channel_range[1] - scenario.channel_range[0]
        slow = 0.2 * width**2 / scenario.channel_change_prob
    else:
        slow = 0
    if scenario.utilization_range or scenario.error_prob_range:
        slow += scenario.redraw_slots
    slow += scenario.traffic_memory
    feedback = scenario.feedback_delay + scenario.feedback_interval - 1
    queue = 20 * 2 * variance / drift**2 + 2 * scenario.initial_backlog[1] / drift
    return math.ceil(_SHORTEST_WARMUP + queue + 5 * slow + 100 * feedback)


def _settled(scenario: Scenario, growth: np.ndarray, slots: int) -> bool:
    """False if the runs move together, or if one runs away by more than chance allows."""
    trend = abs(growth.mean()) > 5 * growth.std(ddof=1) / math.sqrt(len(growth))
    arrivals = (scenario.mean_load * scenario.channels + scenario.traffic_excess_variance) * slots
    runaway = growth.max() > 6 * math.sqrt(arrivals) + 5 * scenario.channels + 20
    return not (trend or runaway)
