"""Compares results on the same arrivals. `score` is a metric that they have for each run."""

import math
from collections.abc import Sequence

import numpy as np

from mcra_gym.evaluation.intervals import Estimate, log_interval, mean_interval, ratio_interval
from mcra_gym.evaluation.result import Result, runs_field


def paired_ratio(pairs: Sequence[tuple[Result, Result]], score: str) -> Estimate | None:
    """The geometric mean of the ratios of `score`, or None if one of the scores is zero.

    The interval allows for rare events, so it shows no win that unseen drops could overturn.
    """
    found = ratio_interval([(_runs(top, score), _runs(bottom, score)) for top, bottom in pairs])
    if found is None:
        return None
    ratio, (_, high) = found
    below, above = [math.log(high / ratio)], [math.log(high / ratio)]
    for top, bottom in pairs:
        if top != bottom:
            top_fall, top_rise = _log_margins(top, score)
            bottom_fall, bottom_rise = _log_margins(bottom, score)
            below += [top_fall / len(pairs), bottom_rise / len(pairs)]
            above += [top_rise / len(pairs), bottom_fall / len(pairs)]
    return ratio, (ratio / math.exp(math.hypot(*below)), ratio * math.exp(math.hypot(*above)))


def paired_difference(first: Result, second: Result, score: str) -> Estimate:
    """The first's score less the second's, with the same allowance for rare events."""
    mean, (_, high) = mean_interval(np.subtract(_runs(first, score), _runs(second, score)))
    if first == second:
        return mean, (mean, mean)
    below = math.hypot(high - mean, _unseen_rise(second, score))
    above = math.hypot(high - mean, _unseen_rise(first, score))
    return mean, (mean - below, mean + above)


def _runs(result: Result, score: str) -> tuple[float, ...]:
    return tuple(getattr(result, runs_field(score)))


def _unseen_rise(result: Result, score: str) -> float:
    """The part of the score's upper margin that the spread of its runs does not explain."""
    runs, (_, high) = _runs(result, score), getattr(result, f"{score}_ci")
    if math.isclose(high, log_interval(runs)[1][1]):  # nothing in the score was rare
        return 0.0
    mean, (_, explained) = mean_interval(runs)
    return _remainder(high - mean, explained - mean)


def _log_margins(result: Result, score: str) -> tuple[float, float]:
    """What rare events add below and above the logarithm of the score."""
    mean, (explained, _) = log_interval(_runs(result, score))
    low, _ = getattr(result, f"{score}_ci")
    is_explained = math.isclose(low, explained)
    fall = 0.0 if is_explained else _remainder(math.log(mean / low), math.log(mean / explained))
    return fall, math.log1p(_unseen_rise(result, score) / mean)


def _remainder(margin: float, explained: float) -> float:
    """Independent margins add in squares."""
    return math.sqrt(max(margin**2 - explained**2, 0.0))
