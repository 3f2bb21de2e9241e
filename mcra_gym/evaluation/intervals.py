"""95% intervals from independent runs. Each array has an entry for each run."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import betaincinv

from mcra_gym.evaluation.rare_events import is_rare, rare_limits

Interval = tuple[float, float]
Estimate = tuple[float, Interval]
PerRun = NDArray[np.float64]


class Term(NamedTuple):
    """One term of a cost: `price` times something that is counted."""

    counts: PerRun
    price: float
    event_size: float  # what an event that no run saw would add to the count


def mean_interval(samples: ArrayLike) -> Estimate:
    """The mean and Student's interval."""
    values = np.asarray(samples, float)
    mean = float(values.mean())
    half = float(_student(len(values)) * values.std(ddof=1) / math.sqrt(len(values)))
    return mean, (mean - half, mean + half)


def log_interval(samples: ArrayLike) -> Estimate:
    """The mean and Student's interval on a log scale, which suits a right-skewed backlog."""
    mean, (_, high) = mean_interval(samples)
    factor = math.exp(high / mean - 1) if mean else 1.0
    return mean, (mean / factor, mean * factor)


def rate_interval(counts: PerRun, exposures: PerRun, event_size: float = 1) -> Estimate:
    """The count for each unit of exposure, such as retries for each message."""
    total, exposure, runs = float(counts.sum()), float(exposures.sum()), len(counts)
    rate = total / exposure
    deviations = counts - rate * exposures
    if is_rare(total, deviations):
        low, high = rare_limits(total, deviations, event_size)
        return rate, (low / exposure, high / exposure)
    # A count is skewed to the right. So Student's interval keeps its width, and moves up until the
    # rate is the geometric mean of its ends.
    _, (_, half) = mean_interval(deviations * runs / exposure)
    middle = math.hypot(rate, half)
    return rate, (min(middle - half, rate), max(middle + half, rate))


def share_interval(counts: PerRun, out_of: PerRun, event_size: float = 1) -> Estimate:
    """A rate between 0 and 1. Near 1, it is the others that are rare."""
    share = float(counts.sum() / out_of.sum())
    if share <= 0.5:
        _, (low, high) = rate_interval(counts, out_of, event_size)
    else:
        _, (least, most) = rate_interval(out_of - counts, out_of, event_size)
        low, high = 1 - most, 1 - least
    # Where all runs agree, rounding could put an end just past the share.
    return share, (min(max(low, 0.0), share), max(min(high, 1.0), share))


def cost_interval(terms: Sequence[Term]) -> Interval:
    """For the mean of the sum of `terms`.

    Each rare term gets limits of its own, and the others share one `log_interval`. Their margins
    then add up as correlated standard errors do (Zou and Donner's MOVER).
    """
    runs = len(terms[0].counts)
    parts, intervals, frequent = [], [], np.zeros(runs)
    for counts, price, event_size in terms:
        total, deviations = float(counts.sum()), counts - counts.mean()
        if is_rare(total, deviations):
            parts.append(price * counts)
            intervals.append(np.multiply(rare_limits(total, deviations, event_size), price / runs))
        else:
            frequent += price * counts
    parts.append(frequent)
    intervals.append(np.array(log_interval(frequent)[1]))

    means, correlations = np.mean(parts, axis=1), _positive_correlations(np.array(parts))
    below, above = (
        math.sqrt(margins @ correlations @ margins)
        for margins in np.abs(np.transpose(intervals) - means)
    )
    mean = float(means.sum())
    return max(mean - below, 0.0), mean + above


def ratio_interval(pairs: Sequence[tuple[ArrayLike, ArrayLike]]) -> Estimate | None:
    """The geometric mean of mean(top) / mean(bottom) over `pairs`, or None if a mean is zero.

    Run r has the same seed in the top and the bottom of every pair. So the errors of the
    logarithms, to first order, are summed run by run, and those sums are independent. This knows
    only of events that the runs saw; `paired.paired_ratio` also allows for the others.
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


def _positive_correlations(rows: NDArray[np.float64]) -> NDArray[np.float64]:
    """Between the rows. A negative one counts as 0, as a few events are no proof of it."""
    deviations = rows - rows.mean(axis=1, keepdims=True)
    lengths = np.linalg.norm(deviations, axis=1, keepdims=True)
    directions = deviations / np.where(lengths > 0, lengths, 1)
    return np.asarray(np.maximum(directions @ directions.T, np.eye(len(rows))))


def _log_errors(top: PerRun, bottom: PerRun) -> PerRun:
    errors: PerRun = top / top.mean() - bottom / bottom.mean()
    return errors / math.sqrt(len(top) * (len(top) - 1))


def _student(runs: int) -> float:
    """The 97.5% point. SciPy's own `stdtrit` is good to only eight digits in older versions."""
    return math.sqrt((runs - 1) * (1 / betaincinv((runs - 1) / 2, 0.5, 0.05) - 1))
