"""Running estimates of N, λM and γ from what a base station sees.

A Kalman filter follows the active devices and the arrival rate together. Its measurement is the
number of transmitters that the channel counts imply if replicas fall as a Poisson process. A grid
filter follows γ. The `features` observation, AK and Bayes all use these estimates.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcra_gym.control.interface import Setting
from mcra_gym.scenario.options import BARRING_FACTORS
from mcra_gym.support.jit import Record, inline, kernel, record_type
from mcra_gym.theory.estimator import collision_moments

ERROR_GRID = (np.arange(16) + 0.5) / 20
_ERROR_PRIOR = (1 - ERROR_GRID) ** 3 / ((1 - ERROR_GRID) ** 3).sum()
PRIOR_ERROR_PROB = float(ERROR_GRID @ _ERROR_PRIOR)
_ERROR_JUMP_PROB = 1 / 500
_RATE_DRIFT = 1.9e-4  # variance that a hidden rate gains per slot and channel
_SURPRISE_WEIGHT = 0.25
_SURPRISE_LIMIT = 1.2  # a little over three standard deviations of the running mean

TRACKER = record_type(
    active="f8",  # N of the coming slot
    backlog="f8",  # those of them that are left from the last slot
    sure_backlog="f8",  # how many of those certainly transmitted and failed
    arrival_rate="f8",
    error_prob="f8",
    active_variance="f8",
    rate_variance="f8",
    covariance="f8",
    surprise="f8",  # running mean of the standardized innovation
    error_belief=f"({len(ERROR_GRID)},)f8",
    feedback_loss="f8",
    errors_as_collisions="?",
)


class _Reading(NamedTuple):
    """What a slot says of its transmitters, under a Poisson prior around the expected number."""

    mean: float
    variance: float
    informative: float  # the share of the prior's variance that the slot removed
    fewest: int  # that can have made these counts


def new_trackers(setting: Setting, lanes: int) -> NDArray[np.void]:
    trackers = np.zeros(lanes, TRACKER)
    trackers["feedback_loss"] = setting.feedback_loss
    trackers["errors_as_collisions"] = setting.errors_as_collisions
    return trackers


def least_p(setting: Setting) -> float:
    """The least p to announce.

    One that is rounded to 0 would never correct a high estimate. And the estimates expect a
    replaced message to wait, so they can exceed the devices of a population.
    """
    for_everyone = min(setting.channels / setting.population, 1.0) if setting.population else 0.0
    return max(BARRING_FACTORS[1] * setting.barring_factors, for_everyone)


@inline
def track(tracker: Record, seen: Record) -> None:
    """Take in one slot. Slot 0 starts the estimates afresh."""
    if seen.slot == 0:
        _start(tracker, seen)
    else:
        if math.isnan(seen.error_prob) and not tracker.errors_as_collisions:
            _learn_error_prob(tracker, seen)
        _correct(tracker, seen, _read_counts(tracker, seen))
    _predict(tracker, seen)


@kernel
def track_by_likelihood(tracker: Record, seen: Record, likelihood: NDArray[np.float32]) -> None:
    """`track` for other physics, given the chance of the counts under 0, 1, … transmitters."""
    if seen.slot == 0:
        _start(tracker, seen)
    else:
        _correct(tracker, seen, _read_likelihood(_expected_senders(tracker, seen), likelihood))
    _predict(tracker, seen)


@kernel
def _start(tracker: Record, seen: Record) -> None:
    tracker.backlog = tracker.sure_backlog = tracker.surprise = 0.0
    tracker.active_variance = tracker.covariance = 0.0
    tracker.arrival_rate, tracker.rate_variance = seen.arrival_rate, 0.0
    if math.isnan(seen.arrival_rate):
        tracker.arrival_rate = 0.1 * seen.channels
        tracker.rate_variance = tracker.arrival_rate**2
    tracker.error_prob = PRIOR_ERROR_PROB if math.isnan(seen.error_prob) else seen.error_prob
    for point in range(len(ERROR_GRID)):
        tracker.error_belief[point] = _ERROR_PRIOR[point]


@inline
def _expected_senders(tracker: Record, seen: Record) -> float:
    return float(max(seen.p * tracker.active, 1e-3))


@inline
def _read_counts(tracker: Record, seen: Record) -> _Reading:
    replicas, expected = seen.replicas, _expected_senders(tracker, seen)
    channels = seen.idle + seen.single + seen.collided
    false_collision_prob = tracker.error_prob if tracker.errors_as_collisions else 0.0
    implied, variance = seen.single / replicas, 0.0
    if seen.collided > 0:
        intensity = max(expected * replicas / channels, 1e-3)
        mean, spread = collision_moments(intensity, false_collision_prob)
        implied += seen.collided * mean / replicas
        variance = seen.collided * spread / replicas**2
    fewest_replicas = seen.single + seen.collided * (1 if false_collision_prob > 0 else 2)
    informative = 1 - variance * replicas / expected
    return _Reading(implied, variance, informative, math.ceil(fewest_replicas / replicas))


@inline
def _read_likelihood(expected: float, likelihood: NDArray[np.float32]) -> _Reading:
    if expected > 2 * len(likelihood):  # far into a jam, where all numbers look alike
        return _Reading(expected, expected, 0.0, 0)
    reach = 8 * math.sqrt(expected) + 12
    fewest, weight = max(int(expected - reach), 0), 1e-100
    total = mean = square = 0.0
    for senders in range(fewest, int(expected + reach)):
        chance = weight * likelihood[min(senders, len(likelihood) - 1)]
        total, mean = total + chance, mean + chance * (senders - expected)
        square += chance * (senders - expected) ** 2
        weight *= expected / (senders + 1)
    variance = max(square / total - (mean / total) ** 2, 0.0)
    return _Reading(expected + mean / total, variance, 1 - variance / expected, 0)


@inline
def _correct(tracker: Record, seen: Record, reading: _Reading) -> None:
    p, active, expected = seen.p, tracker.active, _expected_senders(tracker, seen)
    variance = max(p * p * tracker.active_variance + p * (1 - p) * active, 1e-3)
    implied, implied_variance = reading.mean, reading.variance
    # `implied` is a posterior under a Poisson prior. Divide that prior out, and apply our own.
    informative = max(reading.informative, 0.02)
    total = implied_variance + variance * informative
    step, shrink = (implied - expected) / total, informative / total
    with_active, with_rate = p * tracker.active_variance, p * tracker.covariance
    active += with_active * step
    tracker.arrival_rate += with_rate * step
    tracker.active_variance = max(tracker.active_variance - with_active**2 * shrink, 0.0)
    tracker.rate_variance = max(tracker.rate_variance - with_rate**2 * shrink, 0.0)
    tracker.covariance -= with_active * with_rate * shrink

    # A run of surprises means that the belief is far off; widening it lets it move fast.
    innovation = min(max((implied - expected) / math.sqrt(total * informative), -2.5), 2.5)
    tracker.surprise += _SURPRISE_WEIGHT * (innovation - tracker.surprise)
    if abs(tracker.surprise) > _SURPRISE_LIMIT:
        tracker.active_variance = max(tracker.active_variance, (0.25 * active) ** 2)

    tracker.sure_backlog = max(reading.fewest - seen.delivered, 0)
    repeats = tracker.feedback_loss * seen.delivered
    tracker.backlog = min(max(active - seen.delivered, tracker.sure_backlog), 1e12) + repeats
    tracker.active_variance += repeats * (1 - tracker.feedback_loss)


@inline
def _predict(tracker: Record, seen: Record) -> None:
    if math.isnan(seen.arrival_rate):
        tracker.arrival_rate = max(tracker.arrival_rate, 1e-3 * seen.channels)
        tracker.active_variance += 2 * tracker.covariance + tracker.rate_variance
        tracker.covariance += tracker.rate_variance
        tracker.rate_variance += _RATE_DRIFT * seen.channels
    tracker.active = tracker.backlog + tracker.arrival_rate
    tracker.active_variance = max(tracker.active_variance, 0.0) + tracker.arrival_rate


@kernel
def _learn_error_prob(tracker: Record, seen: Record) -> None:
    """Learn from devices whose replicas all were single: each fails with probability γ^K."""
    clear = seen.single // seen.replicas if seen.replicas == 1 or seen.collided == 0 else 0
    failed = clear - seen.delivered
    total = mean = 0.0
    for point in range(len(ERROR_GRID)):
        belief = tracker.error_belief[point]
        belief += _ERROR_JUMP_PROB * (_ERROR_PRIOR[point] - belief)
        if clear > 0 and failed >= 0:  # collisions that look idle can hide further replicas
            failure = ERROR_GRID[point] ** seen.replicas
            belief *= failure**failed * (1 - failure) ** seen.delivered
        tracker.error_belief[point] = belief
        total += belief
        mean += belief * ERROR_GRID[point]
    if total > 0:  # else the slot was too unlikely for a float, and the prior takes over
        for point in range(len(ERROR_GRID)):
            tracker.error_belief[point] /= total
        tracker.error_prob = mean / total


@kernel
def update_error_belief(tracker: Record, evidence: NDArray[np.float64]) -> None:
    """Weigh each γ of the grid by its `evidence`, for a controller that has a better source."""
    total = mean = 0.0
    for point in range(len(ERROR_GRID)):
        belief = tracker.error_belief[point]
        evidence[point] *= belief + _ERROR_JUMP_PROB * (_ERROR_PRIOR[point] - belief)
        total += evidence[point]
        mean += evidence[point] * ERROR_GRID[point]
    if total > 0:
        for point in range(len(ERROR_GRID)):
            tracker.error_belief[point] = evidence[point] / total
        tracker.error_prob = mean / total
