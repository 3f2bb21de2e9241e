"""Whether a controller that has done well so far also clears a crowd.

Many a rule keeps a short queue for millions of slots, and then jams for good. No run from an empty
backlog is long enough to show that, so a few runs are sent the crowd that chance would bring.
"""

import numpy as np
from numpy.typing import NDArray

from mcra_gym.evaluation.run import Run
from mcra_gym.evaluation.settling import clearing_time, settling_time

CROWD_PER_CHANNEL = 20
CROWDED_RUNS = 16

_TOLERATED_SHARE = 1 / 8  # of the crowded runs, which a passing overload may keep from clearing
_USUAL_SHARE = 0.9
_SLACK = 5  # times the slots that a controller at capacity would need
_MOST_PERIODS = 4
_CHECK_EVERY = 10  # slots


def clears_crowd(run: Run) -> bool | None:
    """Send a crowd to some of the settled runs, and play on.

    A run has cleared it once its backlog is again among those that most runs had before. A
    backlog that shrinks in every period counts as clearing, however slow that is. It is None if
    the caller chose runs that are too short to outlast a barred device's sleep.
    """
    scenario, backlog = run.request.scenario, run.hidden["backlog"]
    crowd = scenario.population or CROWD_PER_CHANNEL * scenario.channels
    period = min(settling_time(scenario), run.slot) + _SLACK * clearing_time(scenario, crowd)
    if scenario.longest_sleep > period:
        return None
    usual = np.quantile(backlog, _USUAL_SHARE)
    is_crowded = np.arange(len(backlog)) < CROWDED_RUNS
    tolerated = _TOLERATED_SHARE * is_crowded.sum()
    _send_crowd(run, crowd)
    for number in range(_MOST_PERIODS):
        before, stop = backlog.copy(), run.slot + period
        while run.slot < stop:
            run.play(_CHECK_EVERY)
            is_crowded &= backlog > usual
            if is_crowded.sum() <= tolerated:
                return True
            if run.is_jammed_for_good().any():
                return False
        # In the first period the crowd may still grow, while the controller comes to notice it.
        if number > 0 and not _has_shrunk(before[is_crowded], backlog[is_crowded]):
            return False
    return True


def _has_shrunk(before: NDArray[np.int64], after: NDArray[np.int64]) -> bool:
    """On average, and by more than the spread of the runs explains."""
    fall = before - after
    return bool(fall.mean() > 2 * fall.std() / np.sqrt(len(fall)))


def _send_crowd(run: Run, crowd: int) -> None:
    if not run.request.scenario.population:
        share = crowd // len(run.members)
        run.hidden["arrivals"][:CROWDED_RUNS] += share * len(run.members)
        for each in run.classes.values():
            each.hidden["arrivals"][:CROWDED_RUNS] += share
        return
    hidden = run.hidden[:CROWDED_RUNS]
    # A population's devices draw their own messages, and at this rate each of them gets one.
    rate = hidden["arrival_rate"].copy()
    hidden["arrival_rate"] = crowd
    run.play(1)
    hidden["arrival_rate"] = rate
