"""How many transmitters are heard when interference is cancelled. No formula is known, so the
laws are sampled, from a fixed seed.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln, xlogy

from mcra_gym.slot.cancellation import GONE, peel, take
from mcra_gym.support.jit import allocating, inline
from mcra_gym.support.waiting import waiting

_MANY_REPLICAS = (10, 12, 16, 20, 24, 32, 48, 64)
_CHUNK = 1_000_000  # replicas


class Peak(NamedTuple):
    """The best that a crowd can do, with a Poisson number of transmitters."""

    load: float  # heard per channel and slot
    replicas: int
    transmitters: float


def replica_choices(channels: int) -> list[int]:
    """The K worth sampling: past eight, neighbours hardly differ."""
    return [k for k in (*range(1, 9), *_MANY_REPLICAS) if k <= channels]


def heard_laws(
    channels: int, error_prob: float, replicas: int, effort: float = 1.0
) -> NDArray[np.float64]:
    """Row n is the law of those heard out of n. The last row, of none, stands for all larger n."""
    laws: NDArray[np.float64] = joint_laws(channels, error_prob, replicas, effort, 1)[:, 0]
    return laws


@inline
def cell_of(single: int, busy: int, side: int) -> int:
    """Given n, each count varies so little that its remainder by `side` all but tells it."""
    return single % side * side + busy % side


@lru_cache(maxsize=64)
@waiting("sampling cancellation")
def joint_laws(
    channels: int, error_prob: float, replicas: int, effort: float, side: int
) -> NDArray[np.float64]:
    """[n, `cell_of` the counts before cancellation, heard]."""
    most = (6 * channels + 16) // replicas + 2
    budget = 3e7 * effort / (4 if replicas > 6 else 1)
    counts, random = np.zeros((most + 2, side**2, channels + 1)), np.random.default_rng(replicas)
    slots = max(min(_CHUNK, int(budget)) // (most * replicas), 1)
    for _ in range(max(round(budget / _CHUNK), 1)):
        _sample(random.random((slots, most * replicas)), replicas, error_prob, counts)
    counts[0, 0, 0] = counts[-1, 0, 0] = 1
    laws: NDArray[np.float64] = counts / counts.sum(axis=(1, 2), keepdims=True)
    return laws


@lru_cache(maxsize=256)
def peak(channels: int, error_prob: float) -> Peak:
    best = Peak(0.0, 1, 1.0)
    for replicas in replica_choices(channels):
        heard = heard_laws(channels, error_prob, replicas, 0.15) @ np.arange(channels + 1)
        counts, means = np.arange(len(heard)), np.linspace(0.01, 1.2, 400)[:, None] * channels
        loads = np.exp(xlogy(counts, means) - means - gammaln(counts + 1)) @ heard / channels
        if loads.max() < best.load:
            break
        best = Peak(float(loads.max()), replicas, float(means[loads.argmax(), 0]))
    return best


@allocating
def _sample(
    draws: NDArray[np.float64], replicas: int, error_prob: float, counts: NDArray[np.float64]
) -> None:
    """One slot serves every n: as the devices leave one by one, the peeling only goes on."""
    devices, channels = len(counts) - 2, counts.shape[2] - 1
    edges, taken = np.zeros(devices * replicas, np.int64), np.zeros(devices, np.int64)
    work, owners = np.zeros((3, devices + channels), np.int64), np.zeros(channels, np.int64)
    loads, cells = np.zeros(channels, np.int64), np.zeros(devices, np.int64)
    for slot in range(len(draws)):
        loads[:], single, busy = 0, 0, 0
        for device in range(devices):
            owner = slot * devices + device + 1
            for copy in range(replicas):
                last = channels - replicas + copy
                scaled = draws[slot, device * replicas + copy] * (last + 1)
                channel = last if owners[int(scaled)] == owner else int(scaled)
                owners[channel] = owner
                loads[channel] += 1
                busy += int(loads[channel] == 1)
                single += int(loads[channel] == 1) - int(loads[channel] == 2)
                edges[device * replicas + copy] = 2 * channel + (scaled - int(scaled) < error_prob)
            cells[device] = cell_of(single, busy, int(np.sqrt(counts.shape[1])))
        heard = gone = peel(edges, replicas, channels, work, taken)
        for last in range(devices - 1, -1, -1):
            counts[last + 1, cells[last], heard] += 1
            if not work[GONE, last]:
                heard -= gone
                gone = take(edges, replicas, work, last, taken, gone)
                heard += gone
            heard -= 1
