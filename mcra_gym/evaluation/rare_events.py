"""95% limits for a total that rests on few events, where Student's interval fails.

An event may add more than 1 to the total: two devices collide and both are dropped, or a jam drops
hundreds. So the number and the size of the events are inferred from how the runs differ.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaincinv

ENOUGH_EVENTS = 20  # from here on, the usual intervals are within a few percent of the exact ones


def is_rare(total: float, deviations: NDArray[np.float64]) -> bool:
    """Whether `total` is as uncertain as a Poisson count of fewer than `ENOUGH_EVENTS`.

    `deviations` has each run's count, less what the total leads one to expect of that run.
    """
    return total == 0 or total**2 < ENOUGH_EVENTS * _variance(deviations)


def rare_limits(
    total: float, deviations: NDArray[np.float64], event_size: float
) -> tuple[float, float]:
    """Fay and Feuer's gamma interval (Statistics in Medicine, 1997) for the expected `total`.

    The upper limit allows for one more event, of `event_size` or as large as those seen. For
    events of size 1 these are the exact Poisson limits: up to 3.69, 5.57 and 7.22 for 0, 1 and 2.
    """
    if total == 0:
        return 0.0, event_size * float(gammaincinv(1, 0.975))
    variance = max(_variance(deviations), total)  # no event adds less than 1
    # Both ratios are c if all events have size c. In a mix, the second is nearer to the largest.
    unseen = max(event_size, variance / total, _third_cumulant(deviations) / variance)
    low = _gamma_quantile(total, variance, 0.025)
    return low, _gamma_quantile(total + unseen, variance + unseen**2, 0.975)


def _variance(deviations: NDArray[np.float64]) -> float:
    """Of the total over the runs."""
    runs = len(deviations)
    return float(np.sum(deviations**2)) * runs / (runs - 1)


def _third_cumulant(deviations: NDArray[np.float64]) -> float:
    """Of the total over the runs. Two runs say nothing of it."""
    runs = len(deviations)
    return float(np.sum(deviations**3)) * runs**2 / ((runs - 1) * (runs - 2)) if runs > 2 else 0.0


def _gamma_quantile(mean: float, variance: float, level: float) -> float:
    return float(gammaincinv(mean**2 / variance, level)) * variance / mean
