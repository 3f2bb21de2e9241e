"""The reward `paired-regret`: two actions are tried on copies of one lane.

The copies draw the same random numbers, so the difference between the two has almost none of the
noise of either. It needs no critic and no discount.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcra_gym.channel.arrivals import draw_arrivals
from mcra_gym.channel.copies import (
    advance_copy,
    copy_lane,
    copy_streams,
    fitted_shadow,
    hold_arrival_rate,
    new_shadow,
    skip_feedback_delay,
)
from mcra_gym.channel.state import State, of_lane
from mcra_gym.control.announcement import Control, read_control
from mcra_gym.modes.expected_backlog import fewest_failures
from mcra_gym.modes.regret import Memo
from mcra_gym.scenario import Scenario
from mcra_gym.support.jit import Record, inline, kernel

from .cancellation_cost import MOMENTS_SHAPE, expected_cost, has_moments, heard_moments
from .regret import (
    TRAINING_REGRET_COVERAGE,
    Array,
    Weights,
    excess_failures,
    new_memos,
    stake_of,
)

PAIRED_COVERAGE = TRAINING_REGRET_COVERAGE.plus("lifetime", "cancellation")

_BY_FORMULA, _BY_MOMENTS, _BY_SAMPLING = range(3)  # how the cost of a control is found
_FORK, _TRIAL = range(2)  # the lanes of the shadow: where the actions part, and where one is tried
_SAMPLED_SLOTS = 24  # for each action
_SLOTS_OF_GRACE = 8  # in which a start with a backlog gets no reward
_MOST_EMPHASIS = 8.0  # the largest factor by which a rare state counts more than its stake says
_LEAST_STAKE = 1e-5  # deliveries a slot; a smaller loss would not show in any score


class Episodes(NamedTuple):
    """What is known of each lane's running episode."""

    methods: NDArray[np.int64]
    usual_stakes: Array  # those of a slot with no backlog
    memos: Array
    moments: NDArray[np.float32]


class PairedRegret:
    """Says by how much each lane's first action is better than its second."""

    def __init__(self, lanes: int, weights: Weights) -> None:
        self._weights, self._shadow = weights, new_shadow(2)
        self._episodes = Episodes(
            methods=np.zeros(lanes, np.int64),
            usual_stakes=np.zeros(lanes),
            memos=new_memos(lanes),
            moments=np.zeros((lanes, *MOMENTS_SHAPE), np.float32),
        )

    def begin_episode(self, lane: int, scenario: Scenario) -> None:
        episodes, rate = self._episodes, scenario.mean_load * scenario.channels
        usual = stake_of(0.0, rate, round(scenario.mean_channels), scenario.mean_error_prob)
        episodes.usual_stakes[lane] = usual + _LEAST_STAKE
        if not TRAINING_REGRET_COVERAGE.gaps(scenario):
            episodes.methods[lane] = _BY_FORMULA
        elif has_moments(scenario):
            episodes.methods[lane] = _BY_MOMENTS
            episodes.moments[lane] = heard_moments(scenario.channels, scenario.error_prob)
        else:
            episodes.methods[lane] = _BY_SAMPLING

    def advantages(
        self, state: State, trackers: NDArray[np.void], controls: NDArray[np.void]
    ) -> Array:
        """`controls` is [first or second, lane]."""
        advantages, device_rows = np.empty(controls.shape[1]), 0
        while True:
            self._shadow = shadow = fitted_shadow(self._shadow, state, device_rows)
            known = trackers, self._episodes, self._weights
            if _compare(state, shadow, *known, controls, advantages):
                return advantages
            device_rows = 2 * shadow.devices.shape[1] + 16


@kernel
def _compare(
    state: State,
    shadow: State,
    trackers: NDArray[np.void],
    episodes: Episodes,
    weights: Weights,
    controls: NDArray[np.void],
    advantages: Array,
) -> bool:
    """Write `advantages`. Returns False if the shadow needs more rows for its devices."""
    for lane in range(len(advantages)):
        first, second = read_control(controls[0, lane]), read_control(controls[1, lane])
        rules, hidden, seen = of_lane(state.rules, lane), state.hidden[lane], state.seen[lane]
        advantages[lane] = 0.0
        starts_crowded = hidden.largest_start > 0
        # The agent cannot see an initial backlog yet. Charged for it, it would always hold back.
        if first == second or (starts_crowded and seen.slot < _SLOTS_OF_GRACE):
            continue
        # Under a delay a mistake cannot be mended at once, so the control counts as held longer.
        hold = rules.feedback_interval + math.ceil(weights.delay_hold * rules.feedback_delay)
        copy_lane(state, lane, shadow, _FORK)
        hold_arrival_rate(shadow, _FORK)
        if not skip_feedback_delay(shadow, _FORK, first):
            return False
        if episodes.methods[lane] == _BY_FORMULA:
            gain = _regret(shadow, hold, second, weights, episodes.memos[lane])
            gain -= _regret(shadow, hold, first, weights, episodes.memos[lane])
        elif episodes.methods[lane] == _BY_MOMENTS:
            moments, price = episodes.moments[lane], weights.backlog_weight / (2 * seen.channels)
            gain = expected_cost(moments, hidden.backlog, hidden.arrival_rate, second, price)
            gain -= expected_cost(moments, hidden.backlog, hidden.arrival_rate, first, price)
        else:
            gain = _sampled_gain(shadow, hold, first, second, weights)
        if math.isnan(gain):
            return False
        usual, scale = episodes.usual_stakes[lane], weights.regret_scale
        stake = _stake(rules, trackers[lane], seen, usual, weights.backlog_weight)
        if not starts_crowded:  # a quiet system has most of its cost in rare states: stress them
            stake = max(math.sqrt(stake * usual), stake / _MOST_EMPHASIS)
        advantages[lane] = scale * math.asinh(gain / (hold * stake * scale))
    return True


@kernel
def _regret(shadow: State, hold: int, control: Control, weights: Weights, memo: Memo) -> float:
    """The regret of holding `control` for `hold` slots, plus a term that no control changes.

    That term is the best control's failures in the first slot, which both actions share.
    """
    copy_lane(shadow, _FORK, shadow, _TRIAL)
    hidden, seen, regret = shadow.hidden[_TRIAL], shadow.seen[_TRIAL], 0.0
    for slot in range(hold):
        if slot > 0:
            advance_copy(shadow, _TRIAL, control)
        excess, weight = excess_failures(hidden, seen, control, weights, memo, slot > 0)
        regret += excess * weight
    return regret


@kernel
def _sampled_gain(
    shadow: State, hold: int, first: Control, second: Control, weights: Weights
) -> float:
    gain, samples = 0.0, max(_SAMPLED_SLOTS // hold, 1)
    for _ in range(samples):
        draw_arrivals(shadow, shadow.rules[_FORK], _FORK)
        gain += _sampled_cost(shadow, hold, second, weights)
        gain -= _sampled_cost(shadow, hold, first, weights)
        copy_streams(shadow, _TRIAL, shadow, _FORK)  # so that the next sample draws fresh numbers
    return gain / samples


@kernel
def _sampled_cost(shadow: State, hold: int, control: Control, weights: Weights) -> float:
    """The cost of holding `control`, plus a price for the devices that it leaves.

    It is NaN if the shadow needs more rows for its devices.
    """
    copy_lane(shadow, _FORK, shadow, _TRIAL)
    rules, hidden, cost = shadow.rules[_TRIAL], shadow.hidden[_TRIAL], 0.0
    for _ in range(hold):
        if not advance_copy(shadow, _TRIAL, control):
            return math.nan
        cost += hidden.backlog + rules.drop_penalty * hidden.dropped
    left, channels = float(hidden.backlog), shadow.seen[_TRIAL].channels
    if rules.has_lifetime and left > 0:
        cost += left * _expected_drop_cost(
            rules, left, hidden.arrival_rate, channels, hidden.error_prob
        )
    return float(cost + weights.backlog_weight * left**2 / (2 * channels))


@kernel
def _expected_drop_cost(
    rules: Record, backlog: float, rate: float, channels: int, error_prob: float
) -> float:
    """The penalty to expect for a device that has failed in its first slot."""
    failures = fewest_failures(backlog, rate, channels, error_prob, 1.0, 0.0)
    return float(rules.drop_penalty * (failures / (backlog + rate + 1e-9)) ** (rules.lifetime - 1))


@inline
def _stake(rules: Record, tracker: Record, seen: Record, usual: float, weight: float) -> float:
    """It depends only on the observation and the system, so it does not change the best action."""
    system = np.rint(tracker.backlog), tracker.arrival_rate, seen.channels, tracker.error_prob
    stake = (stake_of(*system) + usual) * (1 + weight * tracker.backlog / seen.channels)
    return float(stake * (1 + _expected_drop_cost(rules, *system)) if rules.has_lifetime else stake)
