"""The table f(N, M, γ) for every M and γ that a setting can show."""

import numpy as np
from numpy.typing import NDArray

from mcra_gym.control import Setting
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
