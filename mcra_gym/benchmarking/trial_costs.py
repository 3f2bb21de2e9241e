"""Each metric as a cost that tuning can minimize, for groups of lanes that hold one choice each."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mcra_gym.benchmarking.metrics import COST
from mcra_gym.evaluation.run import Run

Costs = NDArray[np.float64]

_ERRORS = 4  # standard errors by which a steady backlog may grow
_TIE_BREAK = 1e-9  # the weight of the cost, which decides among choices that lose nothing


def group_costs(metric: str, run: Run, slots: int, growth: NDArray[np.int64]) -> Costs:
    """Of the measured `slots`, in which each backlog grew by `growth[group, lane]`."""
    scenario, (groups, lanes) = run.request.scenario, growth.shape
    exposure = float(lanes * slots * (scenario.population or scenario.channels))

    def by_group(values: NDArray[Any]) -> Costs:
        return np.asarray(values.reshape(groups, lanes).sum(axis=1), float)

    cost = by_group(run.total_cost()) / exposure
    if metric == COST:
        return cost
    if metric == "age":
        return by_group(run.total("age")) / exposure
    delivered, stuck = by_group(run.total("delivered")), _stuck(run, growth)
    if metric == "throughput":
        return np.asarray(exposure / (delivered + 1) + _TIE_BREAK * cost)
    if metric == "delay":
        if scenario.follows_devices:
            delays = by_group(run.total("delay"))
        else:
            delays = by_group(run.total("backlog")) + delivered  # Little's law
        return np.where(
            delivered > 0, (delays + stuck * slots) / np.maximum(delivered + stuck, 1), slots
        )
    lost = by_group(run.total("dropped")) + stuck
    late = by_group(counts.late) if (counts := run.delay_counts()) else 0
    share = np.where(delivered > 0, (lost + late) / np.maximum(lost + delivered, 1), 1)
    return np.asarray(share + _TIE_BREAK * cost)


def _stuck(run: Run, growth: NDArray[np.int64]) -> Costs:
    """The messages that wait at the end, beyond those of a steady backlog.

    They count as lost and late. Otherwise, never sending would be a way to drop nothing.
    """
    scenario = run.request.scenario
    if scenario.population:  # there they are replaced, which counts as a drop
        return np.zeros(len(growth))
    if scenario.schedule:
        return np.asarray(run.hidden["backlog"].reshape(growth.shape).sum(axis=1), float)
    chance = _ERRORS * math.sqrt(growth.shape[1]) * growth.std(axis=1)
    return np.asarray(np.maximum(growth.sum(axis=1) - chance, 0), float)
