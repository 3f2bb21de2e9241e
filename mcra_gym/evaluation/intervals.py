"""95% intervals from independent runs."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

Interval = tuple[float, float]


def mean_interval(samples: ArrayLike) -> tuple[float, Interval]:
    """The mean and Student's interval."""
    values = np.asarray(samples, float)
    mean = float(values.mean())
    half = float(stdtrit(len(values) - 1, 0.975) * values.std(ddof=1) / math.sqrt(len(values)))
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
