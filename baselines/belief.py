"""An exact filter for the number of active devices. `belief[N]` is zero from N = `size` on."""

import math

import numpy as np
from numpy.typing import NDArray

from mcra_gym.support.jit import Record, kernel

from .occupancy import Tables, outcome_index

_NEGLIGIBLE = 1e-12


@kernel
def condition(
    belief: NDArray[np.float64], size: int, tables: Tables, seen: Record, work: NDArray[np.float64]
) -> bool:
    """Weigh the belief by the last slot's counts. Returns False if it cannot explain them."""
    start, stop = tables.starts[seen.replicas], tables.starts[seen.replicas + 1]
    likelihood = tables.likelihood[outcome_index(seen.single + seen.collided, seen.single)]
    for senders in range(size):
        work[senders] = likelihood[min(start + senders, stop - 1)]
    p, total = seen.p, 0.0
    for active in range(size):
        # After `active` rounds, work[0] is the mean likelihood over Binomial(active, p) senders.
        belief[active] *= (work[0] if p < 1 else work[active]) * (active >= seen.delivered)
        total += belief[active]
        if p < 1:
            for senders in range(size - active - 1):
                work[senders] += p * (work[senders + 1] - work[senders])
    for active in range(size):
        belief[active] /= total
    return total > _NEGLIGIBLE


@kernel
def depart(belief: NDArray[np.float64], size: int, heard: int, feedback_loss: float) -> int:
    """Take out the devices that were heard, but for those that miss their acknowledgement."""
    for backlog in range(size):
        belief[backlog] = belief[backlog + heard] if backlog + heard < size else 0.0
    if feedback_loss == 0:
        return size - heard
    for _ in range(heard):
        for backlog in range(size - 1, 0, -1):
            belief[backlog] += feedback_loss * (belief[backlog - 1] - belief[backlog])
        belief[0] *= 1 - feedback_loss
    return size


@kernel
def arrive(belief: NDArray[np.float64], size: int, rate: float, work: NDArray[np.float64]) -> int:
    """Add a Poisson number of devices, and return the new size."""
    for backlog in range(size):
        work[backlog], belief[backlog] = belief[backlog], 0.0
    arrivals, chance = 0, math.exp(-rate)
    while arrivals < len(belief) and (arrivals <= rate or chance > _NEGLIGIBLE):
        for backlog in range(min(size, len(belief) - arrivals)):
            belief[backlog + arrivals] += chance * work[backlog]
        arrivals += 1
        chance *= rate / arrivals
    size = min(size + arrivals, len(belief))
    while size > 1 and belief[size - 1] < _NEGLIGIBLE:
        size -= 1
        belief[size] = 0.0
    return size


@kernel
def assume_normal(belief: NDArray[np.float64], mean: float, variance: float) -> int:
    total = 0.0
    for count in range(len(belief)):
        belief[count] = math.exp(-((count - mean) ** 2) / (2 * variance))
        total += belief[count]
    for count in range(len(belief)):
        belief[count] /= total
    return len(belief)
