"""The tables of the Bayes controller: how likely each (i, s) is, and how many devices fail."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.stats import binom

from mcra_gym.support.jit import allocating, inline
from mcra_gym.theory.success import loss_probabilities, pascal


class Tables(NamedTuple):
    """Both tables have a column for each K and number of transmitters n, at `starts[K] + n`.

    The columns of a K end where nearly every channel is sure to collide.
    """

    starts: NDArray[np.int64]
    likelihood: NDArray[np.float32]  # [outcome_index, column]
    failures: NDArray[np.float64]  # [γ, column]: the expected number of transmitters that fail


@lru_cache(maxsize=16)
def tabulate(channels: int, error_probs: tuple[float, ...], false_collision_prob: float) -> Tables:
    """`false_collision_prob` is the probability that a single replica is counted as a collision."""
    sizes = [0] + [(10 * channels + 20) // replicas + 3 for replicas in range(1, channels + 1)]
    starts = np.cumsum([0, *sizes])
    counts = np.arange(channels + 1)
    recognized = binom.pmf(counts, counts[:, None], 1 - false_collision_prob)
    likelihood = np.empty((outcome_index(channels + 1, 0), starts[-1]), np.float32)
    failures = np.zeros((len(error_probs), starts[-1]))
    busy, single = np.tril_indices(channels + 1)
    for replicas in range(1, channels + 1):
        start, size = starts[replicas], sizes[replicas]
        laws = occupancy_laws(size, channels, replicas, pascal()) @ recognized
        likelihood[:, start : start + size] = laws[:, busy, single].T
        loss = loss_probabilities(size - 1, channels, error_probs, replicas, "exact")
        failures[:, start + 1 : start + size] = np.arange(1, size) * loss
    return Tables(starts, likelihood, failures)


@inline
def outcome_index(busy: int, single: int) -> int:
    return busy * (busy + 1) // 2 + single


@allocating
def occupancy_laws(
    size: int, channels: int, replicas: int, choose: NDArray[np.float64]
) -> NDArray[np.float64]:
    """[n, busy, single]: the law of the channel counts after n devices, adding one at a time."""
    laws = np.zeros((size, channels + 1, channels + 1))
    laws[0, 0, 0] = 1.0
    for devices in range(1, size):
        for busy in range(channels + 1):
            for single in range(busy + 1):
                if laws[devices - 1, busy, single] < 1e-30:
                    continue
                mass = laws[devices - 1, busy, single] / choose[channels, replicas]
                for on_idle in range(max(replicas - busy, 0), min(channels - busy, replicas) + 1):
                    rest = replicas - on_idle
                    for on_single in range(min(single, rest) + 1):
                        ways = choose[single, on_single] * choose[busy - single, rest - on_single]
                        laws[devices, busy + on_idle, single + on_idle - on_single] += (
                            mass * choose[channels - busy, on_idle] * ways
                        )
    return laws
