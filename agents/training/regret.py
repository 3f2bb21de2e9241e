"""The rewards that the recipes train on: expected deliveries lost against the best (p, K).

Unlike the environment's `regret`, they are weighted, and charge an announcement at once for the
slots that it will govern, so that a recipe can learn with a discount of 0.
"""

import math

import numpy as np
from numpy.typing import NDArray

from mcra_gym.channel.dynamics import advance_lane
from mcra_gym.channel.state import State, of_lane
from mcra_gym.modes.expected_backlog import expected_failures, fewest_failures
from mcra_gym.support.jit import kernel

MAX_CHANNELS = 64  # past this, `expected_failures` is too coarse to divide by a tiny stake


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
            copy_lane(state, lane, shadow, 0)
            regret = 0.0
            for ahead in range(rules.feedback_delay + rules.feedback_interval):
                if ahead >= rules.feedback_delay:
                    regret += _regret(shadow, 0, p, replicas, weights) / rules.feedback_interval
                advance_lane(shadow, 0, p, replicas, True)
        if len(trackers) > 0:
            # From the agent's own estimates, so that the best action stays put.
            tracker, channels = trackers[lane], state.seen[lane].channels
            backlog, rate = np.rint(tracker.backlog), tracker.arrival_rate
            stake = stake_of(backlog, rate, channels, tracker.error_prob)
            rewards[lane] = -math.log1p(regret / stake)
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
    regret = max(failures - fewest_failures(*system, 0.0), 0.0)
    return float(regret * (1 + backlog_weight * backlog / channels))


@kernel
def stake_of(backlog: float, rate: float, channels: int, error_prob: float) -> float:
    """Puts a quiet lane, which loses one message in a million, on a par with a crowded one."""
    failures = max(fewest_failures(backlog, rate, channels, error_prob, 1.0, 0.0), 0.0)
    capacity = channels * (1 - error_prob) / math.e
    headroom = max(1 - max(rate / capacity, min(backlog / channels, 1.0)), 0.1)
    return float(headroom * failures * capacity / (failures + capacity) + 1e-9)


@kernel
def copy_lane(state: State, lane: int, shadow: State, place: int) -> None:
    """All but its rules."""
    shadow.hidden[place], shadow.seen[place] = state.hidden[lane], state.seen[lane]
    shadow.traffic_streams[place] = state.traffic_streams[lane]
    shadow.channel_streams[place] = state.channel_streams[lane]
    rules = of_lane(state.rules, lane)
    for position in range(rules.feedback_delay):
        for part in range(2):
            shadow.in_flight[place, position, part] = state.in_flight[lane, position, part]
    for row in range(max(state.hidden[lane].rows_used, rules.alarms) * rules.follows_devices):
        shadow.devices[place, row] = state.devices[lane, row]
