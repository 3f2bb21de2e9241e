"""95% intervals from independent runs."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import betaincinv

Interval = tuple[float, float]


def mean_interval(samples: ArrayLike) -> tuple[float, Interval]:
    """The mean and Student's interval."""
    values = np.asarray(samples, float)
    mean = float(values.mean())
    half = float(_student(len(values)) * values.std(ddof=1) / math.sqrt(len(values)))
    return mean, (mean - half, mean + half)


def positive_interval(samples: ArrayLike, smallest_event: float) -> tuple[float, Interval]:
    """The mean and Student's interval on a log scale, which suits a right-skewed backlog.

    If all samples are zero, the interval reaches the 3.7 events that a Poisson count could hide,
    each adding `smallest_event` to the mean.
    """
    mean, (_, high) = mean_interval(samples)
    if mean == 0:
        return 0.0, (0.0, -math.log(0.025) * smallest_event)
    factor = math.exp(high / mean - 1)
    return mean, (mean / factor, mean * factor)


def ratio_interval(
    pairs: Sequence[tuple[ArrayLike, ArrayLike]],
) -> tuple[float, Interval] | None:
    """The geometric mean of mean(top) / mean(bottom) over `pairs`, or None if a mean is zero.

    Run r has the same seed in the top and the bottom of every pair. So the errors of the
    logarithms, to first order, are summed run by run, and those sums are independent.
    """
    logs, errors = [], np.zeros(max(np.size(top) for top, _ in pairs))
    for pair in pairs:
        top, bottom = (np.asarray(samples, float) for samples in pair)
        if top.mean() == 0 or bottom.mean() == 0:
            return None
        logs.append(math.log(top.mean() / bottom.mean()))
        errors[: len(top)] += _log_errors(top, bottom)
    fewest = min(np.size(top) for top, _ in pairs)
    half = float(_student(fewest) * np.linalg.norm(errors)) / len(pairs)
    mean = sum(logs) / len(logs)
    return math.exp(mean), (math.exp(mean - half), math.exp(mean + half))


def _log_errors(top: NDArray[np.float64], bottom: NDArray[np.float64]) -> NDArray[np.float64]:
    errors: NDArray[np.float64] = top / top.mean() - bottom / bottom.mean()
    return errors / math.sqrt(len(top) * (len(top) - 1))


def _student(runs: int) -> float:
    """The 97.5% point. SciPy's own `stdtrit` is good to only eight digits in older versions."""
    return math.sqrt((runs - 1) * (1 / betaincinv((runs - 1) / 2, 0.5, 0.05) - 1))
