"""How likely the counts of a slot are, for each number of transmitters and each K."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcra_gym.filters.distributions import Array, assign
from mcra_gym.slot.sampling import outcome_index
from mcra_gym.support.jit import allocating, inline
from mcra_gym.theory.success import pascal

_RESOLUTION = 1e-4  # about the least chance that sampling finds
_DECAY = 0.3


class Occupancy(NamedTuple):
    """For each K, a block [outcome, n]: the chance of the channel counts under n transmitters.

    The last n of a block stands for all larger ones. A block is filled when it is first needed.
    """

    starts: NDArray[np.int64]
    sizes: NDArray[np.int64]  # how many n each block has
    chances: NDArray[np.float32]
    is_ready: NDArray[np.bool_]
    choose: Array
    is_sampled: bool  # if so, it is of the counts as they are reported, errors and all


def most_senders(channels: int, replicas: int) -> int:
    """From this many transmitters on, every channel is all but sure to collide."""
    return (10 * channels + 20) // replicas + 3


@lru_cache(maxsize=64)
def occupancy(channels: int) -> Occupancy:
    """That of the collision channel."""
    sizes = [most_senders(channels, replicas) for replicas in range(1, channels + 1)]
    return _empty(channels, sizes, is_sampled=False)


def sampled_occupancy(channels: int, counts: Sequence[Array]) -> Occupancy:
    """From `counts[K - 1][n, outcome]`, for a receiver under which channels look otherwise."""
    table = _empty(channels, [len(each) for each in counts], is_sampled=True)
    for replicas, sampled in enumerate(counts, 1):
        # Counts that were never sampled under n become less likely with the distance to the nearest
        # n under which they were. So a belief that is far off is still drawn the right way.
        floor = np.minimum(sampled, _RESOLUTION)
        for rows in (floor, floor[::-1]):
            for senders in range(1, len(rows)):
                np.maximum(rows[senders], _DECAY * rows[senders - 1], out=rows[senders])
        block = slice(*table.starts[replicas : replicas + 2])
        table.chances[block] = np.maximum(np.maximum(sampled, floor), 1e-30).T.ravel()
    table.is_ready[:] = True
    return table


def _empty(channels: int, sizes: list[int], is_sampled: bool) -> Occupancy:
    starts = np.cumsum([0, 0, *sizes]) * (channels + 1) * (channels + 2) // 2
    chances, is_ready = np.zeros(starts[-1], np.float32), np.zeros(channels + 1, bool)
    return Occupancy(starts, np.array([0, *sizes]), chances, is_ready, pascal(), is_sampled)


@inline
def channels_of(table: Occupancy) -> int:
    return len(table.is_ready) - 1


@inline
def span_of(table: Occupancy, replicas: int, busy: int, single: int) -> slice:
    """Where `table.chances` has the chance of these counts under 0, 1, … transmitters."""
    start = table.starts[replicas] + outcome_index(busy, single) * table.sizes[replicas]
    return slice(start, start + table.sizes[replicas])


@inline
def prepare(table: Occupancy, replicas: int) -> None:
    if not table.is_ready[replicas]:
        _fill_block(table, replicas)


@allocating
def _fill_block(table: Occupancy, replicas: int) -> None:
    channels = channels_of(table)
    laws = occupancy_laws(table.sizes[replicas], channels, replicas, table.choose)
    for busy in range(channels + 1):
        for single in range(busy + 1):
            assign(
                table.chances[span_of(table, replicas, busy, single)], 1.0, laws[:, busy, single]
            )
    table.is_ready[replicas] = True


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
