"""The reward that the recipes train on: expected deliveries lost against the best (p, K).

It is computed from the hidden backlog, and so exists in training only. Taking the expectation
over arrivals and collisions removes nearly all noise: at low load a failure comes once in
thousands of slots, and a sampled reward says almost nothing about K.
"""

import math

import numpy as np
from numpy.typing import NDArray

from mcra_gym.channel.dynamics import advance_lane
from mcra_gym.channel.state import State
from mcra_gym.support.jit import Record, kernel

MAX_CHANNELS = 64  # the sum in `expected_failures` alternates, and loses its digits past this


@kernel
def expected_failures(
    backlog: float,
    rate: float,
    channels: int,
    error_prob: float,
    lone_weight: float,
    p: float,
    replicas: int,
) -> float:
    """The mean backlog after a slot, by inclusion and exclusion over a device's replicas.

    With G the generating function of the number of transmitters, G'(z) weighs each transmitter by
    z to the number of the others. Its constant term, a lone transmitter, is summed apart, and
    its failure counts `lone_weight` times.
    """
    p = min(p, 1 - 1e-13)
    if backlog + rate == 0:
        return 0.0
    silent = 1 - p
    weight = backlog + rate * silent
    log_alone = math.log(p * weight) - rate * p + (backlog - 1) * math.log(silent)
    alone = math.exp(log_alone)
    delivered = alone * (1 - lone_weight * error_prob**replicas)
    term, free = -1.0, 1.0
    for chosen in range(1, min(replicas, channels - replicas) + 1):
        term *= -(1 - error_prob) * (replicas - chosen + 1) / chosen
        free *= (channels - replicas - chosen + 1) / (channels - chosen + 1)
        log_ratio = rate * p * free  # of G'(free) to G'(0)
        if backlog > 0:
            log_ratio += math.log1p(log_ratio / weight) + (backlog - 1) * math.log1p(
                free * p / silent
            )
        delivered -= term * math.exp(log_alone + log_ratio) * math.expm1(-log_ratio)
    return backlog + rate - delivered


@kernel
def fewest_failures(
    backlog: float, rate: float, channels: int, error_prob: float, lone_weight: float
) -> float:
    """`expected_failures` at the best (p, K), found by climbing from a good guess."""
    active, system = backlog + rate, (backlog, rate, channels, error_prob, lone_weight)
    if active >= channels:
        return expected_failures(*system, channels / active, 1)
    guess = max(int(0.8 * channels / (active + 2)), 1)
    best = expected_failures(*system, 1.0, guess)
    for direction in (1, -1):
        replicas = guess + direction
        while 1 <= replicas <= channels:
            failures = expected_failures(*system, 1.0, replicas)
            if failures >= best:
                break
            best, replicas = failures, replicas + direction
        if replicas != guess + direction:
            break
    return best


@kernel
def regret_rewards(
    state: State,
    shadow: State,
    trackers: NDArray[np.void],
    controls: NDArray[np.float64],
    weights: tuple[float, float],
    scale: float,
    rewards: NDArray[np.float64],
) -> None:
    """Minus the regret of each lane's announcement, over the slots that it governs.

    With `trackers` it is relative to what is at stake. Without, it turns logarithmic above `scale`.

    Those slots are played ahead in the one-lane `shadow`. `weights` are the recipe's
    `backlog_weight` and `lone_discount`: both say that a failure in a crowd takes longer to undo.
    """
    rules = state.rules[0]
    for lane in range(len(rewards)):
        p, replicas = controls[lane, 0], int(controls[lane, 1])
        if rules.feedback_delay == 0 and rules.feedback_interval == 1:
            regret = _regret(state, lane, p, replicas, weights)
        else:
            _copy_lane(state, lane, shadow)
            regret = 0.0
            for ahead in range(rules.feedback_delay + rules.feedback_interval):
                if ahead >= rules.feedback_delay:
                    regret += _regret(shadow, 0, p, replicas, weights) / rules.feedback_interval
                advance_lane(shadow, 0, p, replicas, True)
        if len(trackers) > 0:
            rewards[lane] = -math.log1p(regret / _stake(trackers[lane], state.seen[lane].channels))
        else:
            rewards[lane] = -scale * math.log1p(regret / scale)


@kernel
def _regret(
    state: State, lane: int, p: float, replicas: int, weights: tuple[float, float]
) -> float:
    backlog_weight, lone_discount = weights
    hidden, channels = state.hidden[lane], state.seen[lane].channels
    backlog, rate = float(hidden.backlog + hidden.repeaters), hidden.arrival_rate
    system = backlog, rate, channels, hidden.error_prob, channels / (channels + lone_discount)
    failures = expected_failures(*system, p, min(replicas, channels))
    regret = max(failures - fewest_failures(*system), 0.0)
    return float(regret * (1 + backlog_weight * backlog / channels))


@kernel
def _stake(tracker: Record, channels: int) -> float:
    """What is at stake, judged from the agent's own estimates so that the best action stays put.

    It puts a quiet lane, which loses one message in a million, on a par with a crowded one.
    """
    backlog, rate, error_prob = np.rint(tracker.backlog), tracker.arrival_rate, tracker.error_prob
    failures = max(fewest_failures(backlog, rate, channels, error_prob, 1.0), 0.0)
    capacity = channels * (1 - error_prob) / math.e
    headroom = max(1 - max(rate / capacity, min(backlog / channels, 1.0)), 0.1)
    return float(headroom * failures * capacity / (failures + capacity) + 1e-9)


@kernel
def _copy_lane(state: State, lane: int, shadow: State) -> None:
    shadow.hidden[0], shadow.seen[0] = state.hidden[lane], state.seen[lane]
    shadow.traffic_streams[0] = state.traffic_streams[lane]
    shadow.channel_streams[0] = state.channel_streams[lane]
    for position in range(state.in_flight.shape[1]):
        for part in range(2):
            shadow.in_flight[0, position, part] = state.in_flight[lane, position, part]
