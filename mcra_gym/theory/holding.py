"""The feasible bound by a slower method, for a (p, K) that is held and for sampled laws."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from mcra_gym.theory.chains import Array, BacklogChain


def least_held_backlog(chain: BacklogChain, states: int, hold: int) -> float:
    """Policy iteration. A backlog past the last state counts as that state."""
    active = states + len(chain.arrival_law) - 1
    deliveries = np.array(
        [
            chain.deliveries(0, active, p, k, chain.channels)
            for p, k in chain.controls(states)
            if chain.is_worth_trying(k)
        ]
    )
    drift = chain.rate * (1 / max(chain.utilization, 1e-9) - 1) + 1e-9
    values, best = np.arange(states) ** 2 / (2 * drift), math.inf  # those of a fluid
    while True:
        choice = _held_costs(chain, deliveries, values, hold).argmin(axis=0)
        mean, values = _evaluate(chain, deliveries, choice, hold)
        if mean >= best * (1 - 1e-7):
            return min(mean, best)
        best = mean


def _held_costs(chain: BacklogChain, deliveries: Array, values: Array, hold: int) -> Array:
    """[action, backlog]: the backlogs of `hold` slots, and the value of the last."""
    reach, backlog = len(chain.arrival_law), np.arange(len(values))
    costs = np.tile(values, (len(deliveries), 1))
    for _ in range(hold):
        padded = np.pad(costs + backlog, ((0, 0), (chain.most_heard, reach - 1)), "edge")
        after = sliding_window_view(padded, chain.most_heard + 1, axis=1)[:, :, ::-1]
        by_active = np.einsum("and,and->an", deliveries, after)
        costs = sliding_window_view(by_active, reach, axis=1) @ chain.arrival_law
    return costs


def _evaluate(
    chain: BacklogChain, deliveries: Array, choice: NDArray[np.intp], hold: int
) -> tuple[float, Array]:
    """The mean backlog of a policy, and the relative value of each state."""
    states = len(choice)
    backlog, moves, costs = np.arange(states), np.eye(states), np.zeros(states)
    for action in np.unique(choice):
        rows, one_slot = np.flatnonzero(choice == action), _one_slot(chain, deliveries[action])
        laws = moves[rows]
        for _ in range(hold):
            laws = laws @ one_slot
            laws[laws < 1e-100] = 0  # subnormal numbers are slow
            costs[rows] += laws @ backlog
        moves[rows] = laws
    # State 0 has the value 0, so its column is free to hold the cost of a mean decision.
    system = np.eye(states) - moves
    system[:, 0] = hold
    solution = np.linalg.solve(system, costs)
    return float(solution[0]), np.append(0.0, solution[1:])


def _one_slot(chain: BacklogChain, deliveries: Array) -> Array:
    """The matrix that takes the backlog through one slot."""
    fall, rise = chain.most_heard, len(chain.arrival_law) - 1
    band, states = chain.moves(deliveries), len(deliveries) - rise
    band[band < 1e-100] = 0
    backlog = np.arange(states)[:, None]
    entries = backlog * states + (backlog + np.arange(-fall, rise + 1)).clip(0, states - 1)
    return np.asarray(np.bincount(entries.ravel(), band.ravel(), states**2), float).reshape(
        -1, states
    )
