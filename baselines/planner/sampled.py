"""What Planner knows of physics without a formula: the sampled laws of its slots."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcra_gym.control import Setting
from mcra_gym.filters.joint_posterior import Laws
from mcra_gym.filters.occupancy import Occupancy, occupancy, sampled_occupancy
from mcra_gym.slot.laws import replica_choices, slot_laws
from mcra_gym.slot.sampling import Physics, Reporting
from mcra_gym.support.jit import inline


class Heard(NamedTuple):
    """The laws of N_s, one after the other. They are empty on the collision channel."""

    laws: Laws
    spans: NDArray[np.int64]  # [γ, K, (start, stop)]


@inline
def rows_of(heard: Heard, level: int, replicas: int) -> slice:
    return slice(heard.spans[level, replicas, 0], heard.spans[level, replicas, 1])


def physics_of(setting: Setting, channels: int, error_prob: float) -> Physics:
    return Physics(channels, error_prob, setting.cancellation, setting.receiver)


def sample(
    setting: Setting, channels: int, error_probs: tuple[float, ...]
) -> tuple[Heard, Occupancy]:
    """The laws of N_s and of the counts. A K that is not sampled has those of the nearest."""
    spans = np.zeros((len(error_probs), channels + 1, 2), np.int64)
    if not physics_of(setting, channels, 0.0).is_sampled:
        return Heard(np.zeros((0, 1, channels + 1), np.float32), spans), occupancy(channels)
    tables = len(error_probs) * (setting.max_channels - setting.channel_range[0] + 1)
    # Many tables can afford neither the samples nor the memory to tell the counts apart.
    reporting = Reporting(setting.errors_as_collisions, setting.collisions_as_idle)
    detail = max(1 / tables, 0.01), 8 if tables == 1 else 1, reporting
    choices = replica_choices(channels)
    nearest = [np.abs(np.array(choices) - k).argmin() for k in range(channels + 1)]
    sampled = [
        [slot_laws(physics_of(setting, channels, error_prob), k, *detail) for k in choices]
        for error_prob in error_probs
    ]
    blocks = [each.heard for level in sampled for each in level]
    ends = np.cumsum([0, *map(len, blocks)])
    most = min(max(block.shape[2] for block in blocks) - 1, setting.grants or 2**62)
    laws = np.zeros((ends[-1], blocks[0].shape[1], most + 1), np.float32)
    for block, start, stop in zip(blocks, ends, ends[1:], strict=False):
        laws[start:stop, :, : min(block.shape[2], most)] = block[..., :most]
        laws[start:stop, :, most] = block[..., most:].sum(axis=-1)
    spans[:] = np.column_stack([ends[:-1], ends[1:]]).reshape(len(error_probs), -1, 2)[:, nearest]
    typical = sampled[len(sampled) // 4]
    if any(each.distorts_counts for each in typical):
        counts = [typical[index].counts for index in nearest[1:]]
        return Heard(laws, spans), sampled_occupancy(channels, counts)
    return Heard(laws, spans), occupancy(channels)
