"""The expected cost of one slot with cancellation, from the sampled law of the devices heard.

Playing the slot would do too, but its noise hides the small gain of one K over the next.
"""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from mcra_gym.control.announcement import Control
from mcra_gym.scenario import Scenario
from mcra_gym.scenario.coverage import ARRIVALS, Coverage, Span
from mcra_gym.slot.laws import heard_laws, replica_choices
from mcra_gym.slot.sampling import Physics
from mcra_gym.support.jit import kernel

from .regret import MAX_CHANNELS

_EFFORT = 0.15  # of sampling the laws; the capacity uses the same, so they are shared
_MOST_SENDERS = 160  # nobody is heard among more, on up to 64 channels with K of at least 2
_DEVIATIONS = 6.0  # standard deviations around a mean, beyond which counts are left out
MOMENTS_SHAPE = (len(replica_choices(MAX_CHANNELS)), 2, _MOST_SENDERS + 1)
_CHOICES = np.array(replica_choices(MAX_CHANNELS))

# The systems in which one table describes every slot, and an announcement governs just one.
MOMENTS_COVERAGE = Coverage(
    *ARRIVALS,
    "error_prob",
    "errors_as_collisions",
    "collisions_as_idle",
    "drop_penalty",
    channels=Span(1, MAX_CHANNELS),
    cancellation=Span(True, True),
)


def has_moments(scenario: Scenario) -> bool:
    return not MOMENTS_COVERAGE.gaps(scenario)


@lru_cache(maxsize=64)
def heard_moments(channels: int, error_prob: float) -> NDArray[np.float32]:
    """The mean and mean square of the devices heard, by [choice of K, moment, transmitters]."""
    moments = np.zeros(MOMENTS_SHAPE, np.float32)
    powers = np.arange(channels + 1.0) ** [[1], [2]]
    choices = replica_choices(channels)
    for row, replicas in enumerate(choices):
        laws = heard_laws(Physics(channels, error_prob, True), replicas, _EFFORT)[:_MOST_SENDERS]
        moments[row, :, : len(laws)] = powers @ laws.T
    moments[len(choices) :] = moments[len(choices) - 1]
    return moments


@kernel
def expected_cost(
    moments: NDArray[np.float32],
    backlog: int,
    rate: float,
    control: Control,
    price: float,
) -> float:
    """The mean of L + `price` × L² for the L devices left, less a term that no control changes."""
    p, replicas = min(max(control.p, 1e-12), 1 - 1e-12), control.replicas
    row = 0
    while _CHOICES[row] < min(replicas, _CHOICES[-1]):
        row += 1
    new = rate * p
    old_low, old_high = _likely_range(backlog * p, backlog * p * (1 - p), backlog)
    new_low, new_high = _likely_range(new, new, _MOST_SENDERS)
    first_new = math.exp(new_low * math.log(new + 1e-300) - new - math.lgamma(new_low + 1))
    ways = math.lgamma(backlog + 1) - math.lgamma(old_low + 1) - math.lgamma(backlog - old_low + 1)
    old_chance = math.exp(ways + old_low * math.log(p) + (backlog - old_low) * math.log1p(-p))
    cost = 0.0
    for old in range(old_low, old_high + 1):
        chance = old_chance * first_new
        for fresh in range(new_low, min(new_high, _MOST_SENDERS - old) + 1):
            present = backlog + fresh + rate - new
            heard, squared = moments[row, 0, old + fresh], moments[row, 1, old + fresh]
            cost += chance * (price * (squared - 2 * present * heard) - heard)
            chance *= new / (fresh + 1)
        old_chance *= (backlog - old) / (old + 1) * p / (1 - p)
    return cost


@kernel
def _likely_range(mean: float, variance: float, most: int) -> tuple[int, int]:
    reach = _DEVIATIONS * math.sqrt(variance) + 4
    return max(int(mean - reach), 0), min(int(mean + reach) + 1, most, _MOST_SENDERS)
