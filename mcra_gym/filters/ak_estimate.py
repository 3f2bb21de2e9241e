"""AK's estimate Ñ, with its cache and its allowances for imperfect feedback."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcra_gym.control import Setting
from mcra_gym.filters.tracking import new_trackers, track
from mcra_gym.support.jit import Record, inline
from mcra_gym.theory.estimator import likeliest_replicas, next_estimate


class Estimator(NamedTuple):
    roots: NDArray[np.float64]  # μ*M by (the most channels − M, s, c); zero until it is needed
    trackers: NDArray[np.void]  # of λ and γ; none where both are known
    feedback_loss: float
    errors_as_collisions: bool


def new_estimator(setting: Setting, lanes: int) -> Estimator:
    fewest, most = setting.channel_range
    trackers = new_trackers(setting, lanes if None in (setting.load, setting.error_prob) else 0)
    roots = np.zeros((most - fewest + 1, most + 1, most + 1))
    return Estimator(roots, trackers, float(setting.feedback_loss), setting.errors_as_collisions)


@inline
def estimate(estimator: Estimator, lane: int, seen: Record, floor: int) -> tuple[int, float, float]:
    """Ñ, γ, and the chance that a single replica is counted as a collision."""
    rate, error_prob, roots = seen.arrival_rate, seen.error_prob, estimator.roots
    if len(estimator.trackers) > 0:
        tracker = estimator.trackers[lane]
        track(tracker, seen)
        rate, error_prob = tracker.arrival_rate, tracker.error_prob
    false_collision_prob = error_prob if estimator.errors_as_collisions else 0.0
    channels = seen.idle + seen.single + seen.collided
    place = roots.shape[1] - 1 - channels, seen.single, seen.collided
    if roots[place] == 0:
        roots[place] = likeliest_replicas(
            seen.single, seen.collided, channels, false_collision_prob
        )
    departed = seen.delivered * (1 - estimator.feedback_loss)
    active = next_estimate(roots[place], seen.p, seen.replicas, rate, departed, floor)
    return active, error_prob, false_collision_prob
