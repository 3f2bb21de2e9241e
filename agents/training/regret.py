"""The rewards that the recipes train on: expected deliveries lost against the best (p, K).

Unlike the environment's `regret`, they are weighted, and charge an announcement at once for the
slots that it will govern, so that a recipe can learn with a discount of 0.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcra_gym.channel.copies import (
    advance_copy,
    copy_lane,
    fitted_shadow,
    new_shadow,
    skip_feedback_delay,
)
from mcra_gym.channel.state import State, of_lane
from mcra_gym.control.announcement import Control, read_control
from mcra_gym.modes.expected_backlog import fewest_failures
from mcra_gym.modes.regret import FORMULA_COVERAGE, MEMO_COLUMNS, Memo, least_cost, slot_cost
from mcra_gym.scenario.coverage import Span
from mcra_gym.support.jit import Record, inline, kernel

# On more channels, `expected_failures` has too few digits to be divided by a tiny stake.
MAX_CHANNELS = 64
TRAINING_REGRET_COVERAGE = FORMULA_COVERAGE.plus(
    channels=Span(1, MAX_CHANNELS), channel_range=Span(1, MAX_CHANNELS, or_none=True)
)

Array = NDArray[np.float64]

_MEMO_ROWS = 32


class Weights(NamedTuple):
    """The fields of a recipe that shape its regret. docs/training.md explains each."""

    backlog_weight: float
    lone_discount: float
    regret_scale: float
    delay_hold: float


class _Prompt(Weights):
    looks_ahead = False  # a switch, so that a whole slot is compiled only where copies play it


class _Late(Weights):
    looks_ahead = True


def new_memos(lanes: int) -> Array:
    """A memo for each lane, since each has a system of its own."""
    return np.zeros((lanes, _MEMO_ROWS, MEMO_COLUMNS))


class AnnouncementRegret:
    """The rewards `regret` and `relative-regret` of a recipe."""

    def __init__(self, lanes: int, weights: Weights, is_relative: bool) -> None:
        self._weights, self._is_relative = weights, is_relative
        self._shadow, self._memos = new_shadow(1), new_memos(lanes)

    def rewards(
        self, state: State, trackers: NDArray[np.void], controls: NDArray[np.void]
    ) -> Array:
        """Minus the logarithm of each lane's regret, measured against the stake or the scale."""
        self._shadow, rewards = fitted_shadow(self._shadow, state), np.empty(len(controls))
        is_late = state.rules["feedback_delay"].any() or state.rules["feedback_interval"].max() > 1
        settings = (_Late if is_late else _Prompt)(*self._weights), self._is_relative
        _write_rewards(state, self._shadow, trackers, self._memos, controls, *settings, rewards)
        return rewards


@kernel
def _write_rewards(
    state: State,
    shadow: State,
    trackers: NDArray[np.void],
    memos: Array,
    controls: NDArray[np.void],
    weights: _Prompt | _Late,
    is_relative: bool,
    rewards: Array,
) -> None:
    for lane in range(len(rewards)):
        control = read_control(controls[lane])
        rules, hidden, seen = of_lane(state.rules, lane), state.hidden[lane], state.seen[lane]
        if weights.looks_ahead and (rules.feedback_delay > 0 or rules.feedback_interval > 1):
            regret = _regret_ahead(state, lane, shadow, control, weights, memos[lane])
        else:
            regret = _slot_regret(hidden, seen, control, weights, memos[lane])
        if is_relative:
            # The stake depends only on what the agent sees, so it does not change the best action.
            tracker, channels = trackers[lane], seen.channels
            backlog, rate = np.rint(tracker.backlog), tracker.arrival_rate
            stake = stake_of(backlog, rate, channels, tracker.error_prob)
            rewards[lane] = -math.log1p(regret / stake)
        else:
            rewards[lane] = -weights.regret_scale * math.log1p(regret / weights.regret_scale)


@kernel
def _regret_ahead(
    state: State, lane: int, shadow: State, control: Control, weights: Weights, memo: Memo
) -> float:
    """The mean over the slots that an announcement governs, which are played ahead on a copy."""
    interval, regret = of_lane(state.rules, lane).feedback_interval, 0.0
    copy_lane(state, lane, shadow, 0)
    skip_feedback_delay(shadow, 0, control)  # never out of rows: no devices are followed here
    for slot in range(interval):
        if slot > 0:
            advance_copy(shadow, 0, control)
        regret += _slot_regret(shadow.hidden[0], shadow.seen[0], control, weights, memo) / interval
    return float(regret)


@inline
def _slot_regret(
    hidden: Record, seen: Record, control: Control, weights: Weights, memo: Memo
) -> float:
    excess, weight = excess_failures(hidden, seen, control, weights, memo, True)
    return max(excess, 0.0) * weight


@kernel
def excess_failures(
    hidden: Record, seen: Record, control: Control, weights: Weights, memo: Memo, over_best: bool
) -> tuple[float, float]:
    """The failures to expect in the coming slot, and their weight.

    With `over_best`, those of the best control are subtracted. The weight grows with the backlog,
    and a lone transmitter's failure is discounted, since a failure in a crowd takes longer to undo.
    """
    channels, p, replicas = seen.channels, control.p, control.replicas
    backlog = float(hidden.backlog + hidden.repeaters)
    lone_weight = channels / (channels + weights.lone_discount)
    situation = backlog, hidden.arrival_rate, channels, hidden.error_prob, lone_weight, 0.0
    failures = slot_cost(situation, p, min(replicas, channels))
    if over_best:
        failures -= least_cost(memo, situation)
    return failures, 1 + weights.backlog_weight * backlog / channels


@kernel
def stake_of(backlog: float, rate: float, channels: int, error_prob: float) -> float:
    """The stake of a slot: roughly the failures that even the best control must expect in it.

    Dividing regret by it puts a quiet lane, which loses one message in a million, on a par with a
    crowded one.
    """
    failures = max(fewest_failures(backlog, rate, channels, error_prob, 1.0, 0.0), 0.0)
    capacity = channels * (1 - error_prob) / math.e
    headroom = max(1 - max(rate / capacity, min(backlog / channels, 1.0)), 0.1)
    return float(headroom * failures * capacity / (failures + capacity) + 1e-9)
