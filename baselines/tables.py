"""The best K for each N: the table f(N, M, γ), and its like for other physics."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.stats import binom

from mcra_gym.control import Setting
from mcra_gym.slot.laws import heard_laws, peak, replica_choices
from mcra_gym.slot.sampling import Physics
from mcra_gym.support.jit import inline
from mcra_gym.theory.success import replica_tables

_ERROR_STEPS = 50  # a γ that is not known in advance is looked up in steps of 0.02
ERROR_GRID = tuple((step + 0.5) / _ERROR_STEPS for step in range(_ERROR_STEPS))


def error_probs(setting: Setting) -> tuple[float, ...]:
    return ERROR_GRID if setting.error_prob is None else (setting.error_prob,)


@inline
def error_index(error_prob: float, rows: int) -> int:
    """The place of `error_prob` among `error_probs(setting)`, which has `rows` entries."""
    return min(int(error_prob * rows), rows - 1)


def tabulate(setting: Setting, formula: str) -> NDArray[np.int16]:
    """f, indexed by [the most channels − M, γ, N]."""
    fewest, most = setting.channel_range
    table = np.ones((most - fewest + 1, len(error_probs(setting)), most + 2), np.int16)
    for channels in range(fewest, most + 1):
        rows = replica_tables(channels, error_probs(setting), formula)
        table[most - channels, :, : channels + 2] = rows
    return table


@inline
def best_replicas(table: NDArray[np.int16], devices: int, channels: int, error_prob: float) -> int:
    most = table.shape[2] - 2
    row = error_index(error_prob, table.shape[1])
    return int(table[most - channels, row, min(devices, most + 1)])


@lru_cache(maxsize=16)
def sampled_controls(physics: Physics, most_replicas: int) -> NDArray[np.float64]:
    """Row N, until N is a crowd, is the (p, K) with the most expected deliveries."""
    active = np.arange(2 * max(physics.channels, int(peak(physics).transmitters)) + 1)
    choices = replica_choices(most_replicas)[::-1]
    means = np.zeros((len(active), len(choices)))
    for column, replicas in enumerate(choices):
        laws = heard_laws(physics, replicas)
        means[:, column] = laws[np.minimum(active, len(laws) - 1)] @ np.arange(laws.shape[1])
    p = 1.04 ** -np.arange(60.0)
    delivered = np.hstack([binom.pmf(active, active[:, None], value) @ means for value in p])
    step, column = np.divmod(delivered.argmax(axis=1), len(choices))
    return np.column_stack([p[step], np.array(choices)[column]])
