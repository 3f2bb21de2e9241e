"""The backlog per channel as M → ∞: Theorems 2 and 3."""

import math

import numpy as np
from scipy.special import lambertw

from mcra_gym.scenario import capacity
from mcra_gym.support import checks
from mcra_gym.support.checks import InputError


def h1_limit(load: float, error_prob: float) -> float:
    """Theorem 2: H1's mean backlog per channel.

    Args:
        load: λ, the arrivals per channel and slot.
        error_prob: γ, the chance that a replica is corrupted.

    Examples:
        >>> round(theory.h1_limit(load=0.1, error_prob=0.2), 3)
        0.044
    """
    load, error_prob = stable_point(load, error_prob)
    return max(-float(lambertw(-load / (1 - error_prob)).real) - load, 0.0)


def hk_limit(load: float, error_prob: float) -> float:
    """Theorem 3: HK's mean backlog per channel.

    Args:
        load: λ, the arrivals per channel and slot.
        error_prob: γ, the chance that a replica is corrupted.

    Examples:
        >>> round(theory.hk_limit(load=0.1, error_prob=0.2), 4)
        0.0033
    """
    return math.exp(_best_replicas(load, error_prob)[1])


def hk_limit_replicas(load: float, error_prob: float) -> int:
    """Theorem 3: K*, the number of replicas that reaches `hk_limit`.

    Args:
        load: λ, the arrivals per channel and slot.
        error_prob: γ, the chance that a replica is corrupted.

    Examples:
        >>> theory.hk_limit_replicas(load=0.1, error_prob=0.2)
        8
    """
    return _best_replicas(load, error_prob)[0]


def stable_point(
    load: float, error_prob: float, sampled_capacity: float | None = None
) -> tuple[float, float]:
    """Check that a steady state can exist."""
    error_prob = checks.error_probability(error_prob)
    load = checks.real_number("load", load, 0)
    if load >= (limit := sampled_capacity or capacity(error_prob)):
        formula = "" if sampled_capacity else "(1 - error_prob)/e = "
        raise InputError(
            f"load must be below the capacity {formula}{limit:.6g}, "
            f"got {load:g}: there is no steady state"
        )
    return load, error_prob


def _best_replicas(load: float, error_prob: float) -> tuple[int, float]:
    """K* and the logarithm of its backlog, which at low loads is too small for a float."""
    load, error_prob = stable_point(load, error_prob)
    if load == 0:
        return 1, -math.inf

    def log_backlog(replicas: int) -> float:
        return _log_backlog(load, error_prob, replicas)

    # The backlog falls with K and then rises, and K* is below 1/λ.
    low, high = 1, math.ceil(min(1 / load, 1e15))
    while low < high:
        middle = (low + high) // 2
        if log_backlog(middle + 1) < log_backlog(middle):
            low = middle + 1
        else:
            high = middle
    return low, log_backlog(low) if low > 1 else math.log(max(h1_limit(load, error_prob), 5e-324))


def _log_backlog(load: float, error_prob: float, replicas: int) -> float:
    """log(h(K) − λ) for the smallest root h(K), or infinity if there is none."""
    from scipy.optimize import brentq  # slow to import, and no environment needs it

    def log_loss(active: np.ndarray | float) -> np.ndarray:
        return np.asarray(replicas * np.log1p(-(1 - error_prob) * np.exp(-replicas * active)))

    def surplus(active: np.ndarray | float) -> np.ndarray:
        return np.asarray(-active * np.expm1(log_loss(active)) - load)

    grid = np.linspace(load, load + (1 + math.log(replicas)) / replicas, 4001)
    enough = np.flatnonzero(surplus(grid) >= 0)
    if len(enough) == 0:
        return math.inf
    first = enough[0]
    active = load if first == 0 else brentq(surplus, grid[first - 1], grid[first], xtol=1e-300)
    return math.log(active) + float(log_loss(active))
