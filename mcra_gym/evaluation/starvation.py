"""A population's backlog is bounded. What must settle is its age, which starving lets grow."""

import math

import numpy as np
from numpy.typing import NDArray

from mcra_gym.evaluation.measurement import Measurement
from mcra_gym.evaluation.run import Run
from mcra_gym.evaluation.settling import settling_time

_ERRORS = 5  # standard errors that count as certain
_RIPPLE = 0.002  # the share by which an age may move anyway, as it does where devices take turns
_STRETCHES = 20


def measure_ages(
    run: Run, warmup: int, length: int, is_chosen: bool
) -> tuple[Measurement, list[bool | None]]:
    """Play the warm-up and the measured slots, and tell whether the age has settled.

    If the caller has chosen the warm-up, no part of it is judged.
    """
    judged = 0 if is_chosen else warmup // 2
    run.play(warmup - judged)
    deliveries, start = run.deliveries(), run.hidden["total_age"].copy()
    run.play(judged)
    run.begin_measuring()
    run.play(length // 2)
    earlier = (run.hidden["total_age"] - start) / max(judged + length // 2, 1)
    middle = run.hidden["total_age"].copy()
    run.play(length - length // 2)
    later = (run.hidden["total_age"] - middle) / (length - length // 2)
    measured, growth = Measurement(run, length), later - earlier
    error = growth.std(ddof=1) / math.sqrt(len(growth))
    has_trend = abs(growth.mean()) > _ERRORS * error + _RIPPLE * later.mean()
    silent, still_silent = _follow_up(run, deliveries)
    if still_silent > 0.97 * silent:
        return measured, [False]
    return measured, [None if has_trend or still_silent else True]


def _follow_up(run: Run, deliveries: NDArray[np.int64]) -> tuple[int, int]:
    """How many devices have had no delivery since `deliveries`: now, and after playing on."""
    silent = still_silent = np.count_nonzero(run.deliveries() == deliveries)
    stretch = 3 * max(run.slot, settling_time(run.request.scenario), 1000) // _STRETCHES
    for _ in range(_STRETCHES):
        if still_silent:
            run.play(stretch)
            still_silent = np.count_nonzero(run.deliveries() == deliveries)
    return int(silent), int(still_silent)
