"""The reward `paired-regret`: two actions are tried on copies of one lane, with the same luck.

Their difference has almost none of the noise of either, so it needs no critic and no discount.
"""

import math

import numpy as np
from numpy.typing import NDArray

from mcra_gym.channel.dynamics import advance_lane, draw_arrivals
from mcra_gym.channel.simulator import rows_for_slot
from mcra_gym.channel.state import RULES, STEADY, State, new_state, of_lane, widened
from mcra_gym.modes.expected_backlog import expected_failures, fewest_failures
from mcra_gym.scenario import Scenario
from mcra_gym.support.jit import Record, inline, kernel

from .cancellation_cost import MOMENTS_SHAPE, expected_cost, has_moments, heard_moments
from .regret import copy_lane, stake_of

Array = NDArray[np.float64]
# The recipe's backlog_weight, lone_discount, regret_scale and delay_hold.
Weights = tuple[float, float, float, float]

_FORK, _TRIAL = range(2)  # the lanes of the shadow: where the actions part, and where one is tried
_SAMPLES = 24  # of a slot that no formula covers
_MEMO_ROWS = 32
_SLOTS_OF_GRACE = 8
_MOST_EMPHASIS = 8.0
_LEAST_STAKE = 1e-5  # deliveries a slot; no score could tell less from nothing


class Judge:
    """Says by how much each lane's first action is better than its second."""

    def __init__(self, lanes: int, weights: Weights) -> None:
        self._weights = weights
        self._shadow = new_state(Scenario(), 2)._replace(rules=np.zeros(2, RULES))
        self._memos = np.full((lanes, _MEMO_ROWS, 5), -1.0)
        self._usual_stakes = np.zeros(lanes)
        self._moments = np.zeros((lanes, *MOMENTS_SHAPE), np.float32)
        self._has_moments = np.zeros(lanes, bool)

    def meet(self, lane: int, scenario: Scenario) -> None:
        """Note what a new episode has at stake in a usual slot."""
        rate = scenario.mean_load * scenario.channels
        usual = stake_of(0.0, rate, round(scenario.mean_channels), scenario.mean_error_prob)
        self._usual_stakes[lane] = usual + _LEAST_STAKE
        self._has_moments[lane] = has_moments(scenario)
        if self._has_moments[lane]:
            self._moments[lane] = heard_moments(scenario.channels, scenario.error_prob)

    def advantages(self, state: State, trackers: NDArray[np.void], controls: Array) -> Array:
        """`controls` is [first or second, lane, (p, K)]."""
        advantages, rows = np.empty(controls.shape[1]), state.devices.shape[1]
        while True:
            shadow = self._shadow
            self._shadow = shadow = shadow._replace(
                scratch=state.scratch,
                in_flight=widened(shadow.in_flight, state.in_flight.shape[1]),
                devices=widened(shadow.devices, rows),
            )
            arrays = trackers, self._usual_stakes, self._memos, self._moments, self._has_moments
            if _compare(state, shadow, *arrays, controls, self._weights, advantages):
                return advantages
            rows = 2 * shadow.devices.shape[1] + 16


@kernel
def _compare(
    state: State,
    shadow: State,
    trackers: NDArray[np.void],
    usual_stakes: Array,
    memos: Array,
    moments: NDArray[np.float32],
    has_table: NDArray[np.bool_],
    controls: Array,
    weights: Weights,
    advantages: Array,
) -> bool:
    """Returns False if the shadow has no room for its devices."""
    for lane in range(len(advantages)):
        first = controls[0, lane, 0], int(controls[0, lane, 1])
        second = controls[1, lane, 0], int(controls[1, lane, 1])
        advantages[lane] = 0.0
        starts_crowded = state.hidden[lane].largest_start > 0
        # Blame for a crowd that nothing has shown yet would teach fear of one in every slot.
        if first == second or (starts_crowded and state.seen[lane].slot < _SLOTS_OF_GRACE):
            continue
        rules = of_lane(state.rules, lane)
        # A late base station cannot mend a decision at once, so it counts as held for longer.
        hold = rules.feedback_interval + math.ceil(weights[3] * rules.feedback_delay)
        if not _fork(state, lane, shadow, first):
            return False
        if has_table[lane]:
            hidden, price = state.hidden[lane], weights[0] / (2 * state.seen[lane].channels)
            gain = expected_cost(moments[lane], hidden.backlog, hidden.arrival_rate, second, price)
            gain -= expected_cost(moments[lane], hidden.backlog, hidden.arrival_rate, first, price)
        elif rules.cancellation or rules.follows_devices:
            gain = _sampled_gain(shadow, hold, first, second, weights)
        else:
            gain = _regret(shadow, hold, second, weights, memos[lane])
            gain -= _regret(shadow, hold, first, weights, memos[lane])
        if math.isnan(gain):
            return False
        stake = _stake(rules, trackers[lane], state.seen[lane], usual_stakes[lane], weights[0])
        if not starts_crowded:  # a quiet system has most of its cost in rare states
            stake = max(math.sqrt(stake * usual_stakes[lane]), stake / _MOST_EMPHASIS)
        advantages[lane] = weights[2] * math.asinh(gain / (hold * stake * weights[2]))
    return True


@kernel
def _fork(state: State, lane: int, shadow: State, control: tuple[float, int]) -> bool:
    """Play a copy of the lane up to the slot in which an announcement of now starts to apply."""
    copy_lane(state, lane, shadow, _FORK)
    shadow.rules[_FORK] = of_lane(state.rules, lane)
    rules, hidden = shadow.rules[_FORK], shadow.hidden[_FORK]
    if rules.traffic != STEADY:  # the copy goes on at the present rate
        rules.traffic, hidden.no_arrival_prob = STEADY, math.exp(-hidden.arrival_rate)
    for _ in range(rules.feedback_delay):
        if not _play(shadow, _FORK, *control):
            return False
    rules.feedback_delay, rules.feedback_interval = 0, 1
    shadow.rules[_TRIAL] = rules
    return True


@kernel
def _play(shadow: State, lane: int, p: float, replicas: int) -> bool:
    rows = rows_for_slot(shadow.rules[lane], shadow.hidden[lane], shadow.seen[lane])
    if rows > shadow.devices.shape[1]:
        return False
    advance_lane(shadow, lane, p, replicas, True)
    return True


@kernel
def _regret(
    shadow: State, hold: int, control: tuple[float, int], weights: Weights, memo: Array
) -> float:
    """Of holding `control`, but for a term that is the same for every control."""
    copy_lane(shadow, _FORK, shadow, _TRIAL)
    hidden, seen, (p, replicas), total = shadow.hidden[_TRIAL], shadow.seen[_TRIAL], control, 0.0
    for slot in range(hold):
        if slot > 0:
            _play(shadow, _TRIAL, p, replicas)
        backlog, channels = float(hidden.backlog + hidden.repeaters), seen.channels
        lone_weight = channels / (channels + weights[1])
        system = backlog, hidden.arrival_rate, channels, hidden.error_prob, lone_weight
        regret = expected_failures(*system, p, min(replicas, channels))
        if slot > 0:
            regret -= _fewest(system, memo)
        total += regret * (1 + weights[0] * backlog / channels)
    return total


@inline
def _fewest(system: tuple[float, float, int, float, float], memo: Array) -> float:
    backlog, rate, channels, error_prob, _ = system
    row = memo[int(backlog) % _MEMO_ROWS]
    if (row[0], row[1], row[2], row[3]) != (backlog, rate, float(channels), error_prob):
        row[0], row[1], row[2], row[3] = backlog, rate, channels, error_prob
        row[4] = fewest_failures(*system, 0.0)
    return float(row[4])


@kernel
def _sampled_gain(
    shadow: State, hold: int, first: tuple[float, int], second: tuple[float, int], weights: Weights
) -> float:
    gain, samples = 0.0, max(_SAMPLES // hold, 1)
    for _ in range(samples):
        draw_arrivals(shadow, shadow.rules[_FORK], _FORK, True)
        gain += _sampled_cost(shadow, hold, second, weights)
        gain -= _sampled_cost(shadow, hold, first, weights)
        shadow.traffic_streams[_FORK] = shadow.traffic_streams[_TRIAL]
        shadow.channel_streams[_FORK] = shadow.channel_streams[_TRIAL]
    return gain / samples


@kernel
def _sampled_cost(shadow: State, hold: int, control: tuple[float, int], weights: Weights) -> float:
    """The cost of holding `control`, and a price for the devices that it leaves. NaN: no room."""
    copy_lane(shadow, _FORK, shadow, _TRIAL)
    rules, hidden, cost = shadow.rules[_TRIAL], shadow.hidden[_TRIAL], 0.0
    for _ in range(hold):
        if not _play(shadow, _TRIAL, *control):
            return math.nan
        cost += hidden.backlog + rules.drop_penalty * hidden.dropped
    left, channels = float(hidden.backlog), shadow.seen[_TRIAL].channels
    if rules.has_lifetime and left > 0:
        cost += left * _expected_drop_cost(
            rules, left, hidden.arrival_rate, channels, hidden.error_prob
        )
    return float(cost + weights[0] * left**2 / (2 * channels))


@kernel
def _expected_drop_cost(
    rules: Record, backlog: float, rate: float, channels: int, error_prob: float
) -> float:
    """The penalty to expect for a device that has failed in its first slot."""
    failures = fewest_failures(backlog, rate, channels, error_prob, 1.0, 0.0)
    return float(rules.drop_penalty * (failures / (backlog + rate + 1e-9)) ** (rules.lifetime - 1))


@inline
def _stake(rules: Record, tracker: Record, seen: Record, usual: float, weight: float) -> float:
    """It follows from the observation and the system alone, so the best action stays put."""
    system = np.rint(tracker.backlog), tracker.arrival_rate, seen.channels, tracker.error_prob
    stake = (stake_of(*system) + usual) * (1 + weight * tracker.backlog / seen.channels)
    return float(stake * (1 + _expected_drop_cost(rules, *system)) if rules.has_lifetime else stake)
