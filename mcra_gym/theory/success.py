"""The chance that one device's message gets through, and the K that makes it largest.

Both formulas come from one recurrence with positive terms only. It follows the number of channels
that the other devices leave free: among the device's own K (`exact`), or among all M (`appendix`,
which then treats the device's replicas as independent).
"""

import math
from functools import cache, lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.special import bdtr

from mcra_gym.support import checks
from mcra_gym.support.jit import allocating, kernel

FORMULAS = ("exact", "appendix")


def success_probability(
    devices: int, channels: int, error_prob: float, replicas: int, formula: str = "exact"
) -> float:
    """p_s: the chance that a given one of `devices` transmitters is delivered.

    Args:
        devices: N, the number of transmitters.
        channels: M, the number of channels.
        error_prob: γ, the chance that a replica is corrupted.
        replicas: K, the replicas of each transmitter.
        formula: `exact`, or `appendix` for the paper's, which lets replicas fall independently.

    Examples:
        >>> round(theory.success_probability(2, channels=10, error_prob=0, replicas=5), 3)
        0.996
    """
    free, log_loss = _free_law_and_log_loss(devices, channels, error_prob, replicas, formula)
    return min(float(free @ -np.expm1(log_loss)), 1.0)


def loss_probability(
    devices: int, channels: int, error_prob: float, replicas: int, formula: str = "exact"
) -> float:
    """1 − p_s, accurate also where p_s rounds to 1.

    Args:
        devices: N, the number of transmitters.
        channels: M, the number of channels.
        error_prob: γ, the chance that a replica is corrupted.
        replicas: K, the replicas of each transmitter.
        formula: `exact`, or `appendix` for the paper's, which lets replicas fall independently.

    Examples:
        >>> round(theory.loss_probability(2, channels=10, error_prob=0, replicas=5), 3)
        0.004
    """
    free, log_loss = _free_law_and_log_loss(devices, channels, error_prob, replicas, formula)
    return min(float(free @ np.exp(log_loss)), 1.0)


def optimal_replicas(devices: int, channels: int, error_prob: float, formula: str = "exact") -> int:
    """f(N, M, γ): the K with the highest p_s, and the smaller K on a tie.

    Args:
        devices: N, the number of transmitters.
        channels: M, the number of channels.
        error_prob: γ, the chance that a replica is corrupted.
        formula: `exact`, or `appendix` for the paper's, which lets replicas fall independently.

    Examples:
        >>> theory.optimal_replicas(2, channels=10, error_prob=0.2)
        5
    """
    devices = checks.whole_number("devices", devices, 0)
    table = replica_table(channels, error_prob, formula)
    return int(table[min(devices, len(table) - 1)])


def replica_table(channels: int, error_prob: float, formula: str = "exact") -> NDArray[np.int64]:
    """f(N, M, γ) for N = 0 … M + 1. N = 0 counts as 1, and every N above M has K = 1.

    Args:
        channels: M, the number of channels.
        error_prob: γ, the chance that a replica is corrupted.
        formula: `exact`, or `appendix` for the paper's, which lets replicas fall independently.

    Examples:
        >>> theory.replica_table(4, error_prob=0.2).tolist()
        [4, 4, 2, 1, 1, 1]
    """
    error_probs = (checks.error_probability(error_prob),)
    return np.array(replica_tables(checks.channel_count(channels), error_probs, formula)[0])


@lru_cache(maxsize=512)
def replica_tables(
    channels: int, error_probs: tuple[float, ...], formula: str
) -> NDArray[np.int64]:
    """One row of `replica_table` for each error probability, for little more than one's cost."""
    tables = np.ones((len(error_probs), channels + 2), np.int64)
    least_loss = np.full(tables.shape, np.inf)
    # The best K grows with γ, towards M/N. Near γ = 1 the terms that the appendix leaves out make
    # a second optimum, which lasts until hardly any channel is free.
    has_second_optimum = formula == "appendix" and max(error_probs) > 0.8
    reach = channels * (1 + math.log(channels) * has_second_optimum)
    for replicas in range(1, channels + 1):
        most_devices = min(channels, math.ceil(reach / max(replicas - 2, 1)) + 1)
        loss = loss_probabilities(most_devices, channels, error_probs, replicas, formula)
        span = slice(1, most_devices + 1)
        better = loss < least_loss[:, span] * (1 - 1e-12)
        tables[:, span][better] = replicas
        least_loss[:, span][better] = loss[better]
    # A lone device loses γ^K, which underflows long before K = M.
    tables[:, :2] = np.where(np.array(error_probs) > 0, channels, 1)[:, None]
    return tables


def loss_probabilities(
    most_devices: int, channels: int, error_probs: tuple[float, ...], replicas: int, formula: str
) -> NDArray[np.float64]:
    """1 − p_s, with a row for each error probability and a column for N = 1 … `most_devices`."""
    log_loss = np.array([_log_loss(channels, g, replicas, formula) for g in error_probs])
    free = _free_laws(most_devices, channels, replicas, log_loss.shape[1] - 1, pascal())
    loss: NDArray[np.float64] = np.exp(log_loss) @ free.T
    return loss


@cache
def pascal() -> NDArray[np.float64]:
    """C(n, k) as floats, for n and k up to the largest number of channels."""
    size = checks.MAX_CHANNELS + 1
    table = np.zeros((size, size))
    table[:, 0] = 1
    for n in range(1, size):
        table[n, 1:] = table[n - 1, 1:] + table[n - 1, :-1]
    return table


def _free_law_and_log_loss(
    devices: int, channels: int, error_prob: float, replicas: int, formula: str
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    devices = checks.whole_number("devices", devices, 1, 2**62)
    channels = checks.channel_count(channels)
    replicas = checks.whole_number("replicas", replicas, 1, channels)
    log_loss = _log_loss(channels, checks.error_probability(error_prob), replicas, formula)
    return _free_law(devices, channels, replicas, len(log_loss) - 1, pascal()), log_loss


def _log_loss(channels: int, error_prob: float, replicas: int, formula: str) -> NDArray[np.float64]:
    """The logarithm of the loss probability, for each number of free channels."""
    with np.errstate(divide="ignore"):
        if checks.one_of("formula", formula, FORMULAS) == "exact":
            return np.append(0.0, np.arange(1, replicas + 1) * np.log(error_prob))
        free = np.arange(channels + 1)
        failing = channels - free + error_prob * free
        # The appendix's sum stops where more replicas are corrupted than channels are free.
        corrupted_share = error_prob * free / np.maximum(failing, 1e-300)
        counted = bdtr(np.minimum(free, replicas), replicas, corrupted_share)
        log_loss: NDArray[np.float64] = replicas * np.log(failing / channels) + np.log(counted)
        return log_loss


@allocating
def _free_laws(
    most_devices: int, channels: int, replicas: int, watched: int, choose: NDArray[np.float64]
) -> NDArray[np.float64]:
    """Row N − 1 is the law of how many of `watched` channels N − 1 other devices leave free."""
    laws = np.zeros((most_devices, watched + 1))
    laws[0, watched] = 1.0
    for others in range(1, most_devices):
        _add_device(laws[others - 1], laws[others], channels, replicas, choose)
    return laws


@allocating
def _free_law(
    devices: int, channels: int, replicas: int, watched: int, choose: NDArray[np.float64]
) -> NDArray[np.float64]:
    """The last row of `_free_laws`, for any number of devices."""
    law = np.zeros(watched + 1)
    law[watched] = 1.0
    for _ in range(devices - 1):
        before, law = law, np.zeros(watched + 1)
        _add_device(before, law, channels, replicas, choose)
        if not law[1:].any():
            break
    return law


@kernel
def _add_device(
    before: NDArray[np.float64],
    after: NDArray[np.float64],
    channels: int,
    replicas: int,
    choose: NDArray[np.float64],
) -> None:
    for free in range(len(before)):
        if before[free] < 2.3e-308:  # subnormal numbers are slow, and never decay to zero
            continue
        for taken in range(max(0, replicas - channels + free), min(free, replicas) + 1):
            ways = choose[free, taken] * choose[channels - free, replicas - taken]
            after[free - taken] += before[free] * (ways / choose[channels, replicas])
