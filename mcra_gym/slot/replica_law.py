"""A law of K, from which each transmitter draws its own number of replicas.

Entry k of a law, from 1 on, is the chance of at most k replicas.
Where a slot has fewer channels than a device draws, it uses them all.
"""

import numpy as np
from numpy.typing import NDArray

from mcra_gym.slot.streams import binomial, uniform
from mcra_gym.support.jit import Record, inline, kernel

Law = NDArray[np.float64]


@inline
def draw_replicas(stream: Record, law: Law, channels: int) -> int:
    draw, replicas = uniform(stream), 1
    while replicas < min(len(law) - 1, channels) and draw >= law[replicas]:
        replicas += 1
    return replicas


@kernel
def draw_total_replicas(stream: Record, law: Law, channels: int, devices: int) -> int:
    """The replicas of many devices together, at a cost that does not grow with their number."""
    total, chance = devices, 1.0
    for replicas in range(1, min(len(law) - 1, channels)):
        chance_of_more = 1 - law[replicas]
        devices = binomial(stream, devices, chance_of_more / chance) if chance > 0 else 0
        total, chance = total + devices, chance_of_more
    return total


@kernel
def mean_replicas(law: Law, channels: int) -> float:
    mean = 1.0
    for replicas in range(1, min(len(law) - 1, channels)):
        mean += 1 - law[replicas]
    return mean
