"""What each action costs in the long run, for a controller that knew the backlog."""

import math

import numpy as np

from mcra_gym.filters.distributions import assign, poisson_law
from mcra_gym.support.jit import Record, allocating, inline

from .model import OPEN, REPLICAS, Model, P, expect_slot

_HORIZON = 48  # slots that are solved exactly; a fluid model prices the backlog after them


@allocating
def prepare_regrets(model: Model, rule: Record, level: int, row: int, rate: float) -> None:
    """Dynamic programming over decisions that each stay in force for `rule.hold` slots."""
    states, actions = model.regrets.shape[2:]
    arrivals = np.zeros(states)
    arrivals = arrivals[: poisson_law(rate, 1e-15, arrivals)]
    drift = drain_rate(model.capacities[level], rate)
    # A device that waits in a crowd will still use replicas and channels for this much.
    replicas = model.crowd_senders * model.controls[-1, REPLICAS]
    usage = (
        rule.energy_price * replicas + model.channel_price * model.channels
    ) / model.capacities[level]
    best = np.arange(states) ** 2 / (2 * drift) + np.arange(states) * usage
    costs, work = np.zeros((actions, states)), np.zeros(2 * states)
    slope = states / drift + usage
    for remaining in range(math.ceil(_HORIZON / rule.hold), -1, -1):
        for action in range(actions):
            assign(costs[action], 1.0, best)
            control = model.controls[action]
            price, rent = (
                rule.energy_price * control[P] * control[REPLICAS],
                model.channel_price * control[OPEN],
            )
            for slot in range(rule.hold):
                expect_slot(model, level, action, arrivals, costs[action], slope + slot, work)
                for backlog in range(states if price + rent > 0 else 0):
                    costs[action, backlog] += price * (backlog + rate) + rent
        for backlog in range(states):
            best[backlog] = costs[:, backlog].min()
        if remaining > 0:
            best -= best[0]
    for backlog in range(states):
        for action in range(actions):
            model.regrets[level, row, backlog, action] = costs[action, backlog] - best[backlog]
    model.has_regrets[level, row] = True


@inline
def drain_rate(capacity: float, rate: float) -> float:
    """How fast a crowd shrinks. An overload is taken to pass, so that a backlog keeps a price."""
    return max(capacity - rate, 0.1 * capacity)
