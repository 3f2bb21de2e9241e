"""A running estimate of each traffic class's active devices.

It is Rivest's pseudo-Bayesian estimate: every backlog is taken to be Poisson. The counts tell how
many replicas failed, and each class gets the share of those that it was expected to have.
"""

import math

import numpy as np
from numpy.typing import NDArray

from mcra_gym.control import Setting, View
from mcra_gym.scenario.coverage import ARRIVALS, CONDITIONS, FEEDBACK, Coverage
from mcra_gym.support.jit import kernel, record_type
from mcra_gym.theory.estimator import collision_moments

BACKLOGS_COVERAGE = Coverage(
    *ARRIVALS,
    *CONDITIONS,
    *FEEDBACK,
    *("classes", "controls", "grants", "lifetime", "max_attempts", "barring_factors"),
    *("drop_penalty", "energy_price", "channel_price"),
)

_RATE_SPAN = 100  # slots over which a hidden arrival rate is averaged
_UNEXPECTED = 0.01  # devices that any class may have beyond its estimate, so that none stays at 0
_FIRST_LOAD, _USUAL_ERROR_PROB = 0.05, 0.2  # where they are hidden

_ESTIMATE = record_type(active="f8", rate="f8", failing="f8", staying="f8", repeating="f8")


class ClassBacklogs:
    def __init__(self, setting: Setting, lanes: int) -> None:
        self._estimates = np.zeros((lanes, len(setting.members)), _ESTIMATE)
        self._estimates["staying"] = [1 - 1 / (m.lifetime or math.inf) for m in setting.members]
        self._estimates["repeating"] = setting.feedback_loss
        self._errors_as_collisions = setting.errors_as_collisions

    def update(self, view: View) -> NDArray[np.float64]:
        """Take in the last slot, and return the active devices of the next by [class, lane]."""
        _update(self._estimates, view.class_records(), self._errors_as_collisions)
        active: NDArray[np.float64] = self._estimates["active"].T
        return active


@kernel
def _update(estimates: NDArray[np.void], records: NDArray[np.void], hides_errors: bool) -> None:
    for lane in range(len(estimates)):
        classes, seen = estimates[lane], records[lane]
        if seen[0].slot > 0:
            _take_in(classes, seen, hides_errors)
        for place in range(len(classes)):
            own, shown = classes[place], seen[place]
            if shown.slot == 0:
                own.active, own.rate = 0.0, _FIRST_LOAD * shown.channels
            # An unknown receiver may hear any number, and too high a rate would take ages to fade.
            heard = min(shown.delivered, shown.channels)
            own.rate += (heard - own.rate) / min(shown.slot + 10, _RATE_SPAN)
            is_hidden = math.isnan(shown.arrival_rate)
            own.active += own.rate if is_hidden else shown.arrival_rate


@kernel
def _take_in(classes: NDArray[np.void], seen: NDArray[np.void], hides_errors: bool) -> None:
    """Make each class's `active` the devices that are left after the slot."""
    counts, expected, heard = seen[0], 0.0, 0.0
    for place in range(len(classes)):
        expected += classes[place].active * seen[place].p * seen[place].replicas
        heard += seen[place].delivered * seen[place].replicas
    intensity = max(expected / (counts.idle + counts.single + counts.collided), 1e-3)
    error_prob = _USUAL_ERROR_PROB if math.isnan(counts.error_prob) else counts.error_prob
    in_collision, _ = collision_moments(intensity, error_prob * hides_errors)
    failed = max(counts.single + counts.collided * in_collision - heard, 0.0)
    replica_fails, likely = 1 - (1 - error_prob) * math.exp(-intensity), 1e-12
    for place in range(len(classes)):
        own, shown = classes[place], seen[place]
        # Fewer failed replicas than a device sends cannot be that device's.
        fits = min(failed / shown.replicas, 1.0) ** shown.replicas
        own.failing = (own.active + _UNEXPECTED) * shown.p * replica_fails**shown.replicas * fits
        likely += own.failing * shown.replicas
    for place in range(len(classes)):
        own, shown = classes[place], seen[place]
        left = own.active * (1 - shown.p) + own.failing * failed / likely
        own.active = left * own.staying + own.repeating * shown.delivered
