"""The feasible bound: the best that a controller told the exact backlog can do."""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from mcra_gym.scenario import Scenario, capacity
from mcra_gym.support import checks
from mcra_gym.support.checks import InputError
from mcra_gym.theory.chains import MAX_UTILIZATION, Array, BacklogChain
from mcra_gym.theory.delivered import MAX_EXACT_CHANNELS
from mcra_gym.theory.holding import least_held_backlog

MAX_INTERVAL = 128
_SMALLEST_SAMPLED = 5e-4  # below it, too few failures are sampled
MAX_HELD_UTILIZATION = (
    0.95  # with an interval or cancellation, more would take minutes and gigabytes
)


def feasible_bound(
    channels: int,
    load: float,
    error_prob: float,
    feedback_interval: int = 1,
    cancellation: bool = False,
) -> float:
    """The least mean backlog per channel of a controller told the backlog but not the arrivals.

    Such a controller knows all that a real one could, so no real controller does better. It is
    told at each announcement, and its (p, K) then holds for `feedback_interval` slots. The value
    comes from policy iteration over a fine grid of (p, K), for up to 64 channels. With
    `cancellation` it rests on sampled slots, and is good to about 1% above 0.01, and 3% at 0.001.
    """
    chain = BacklogChain(channels, load, error_prob, cancellation)
    interval = checks.whole_number("feedback_interval", feedback_interval, 1, MAX_INTERVAL)
    if (interval > 1 or cancellation) and chain.utilization > MAX_HELD_UTILIZATION + 1e-12:
        raise InputError(
            f"with feedback_interval or cancellation, load must be at most {MAX_HELD_UTILIZATION} "
            f"of capacity, got {chain.utilization:.6g} of it"
        )
    return _feasible_bound(
        chain.channels, float(load), chain.error_prob, interval, chain.cancellation
    )


def scenario_bound(scenario: Scenario) -> float | None:
    """None if the load, γ or M change, if devices are not all alike, or past the limits."""
    is_constant = None not in (scenario.load, scenario.error_prob) and not scenario.channel_range
    if scenario.follows_devices or not is_constant or scenario.channels > MAX_EXACT_CHANNELS:
        return None
    load, error_prob, cancels = scenario.mean_load, scenario.mean_error_prob, scenario.cancellation
    most = MAX_HELD_UTILIZATION if cancels else MAX_UTILIZATION
    if (
        scenario.overloaded
        or load > most * capacity(error_prob, scenario.channels, cancels) + 1e-13
    ):
        return None
    interval = _interval_in_reach(scenario)
    bound = feasible_bound(scenario.channels, load, error_prob, interval, cancels)
    return None if cancels and bound < _SMALLEST_SAMPLED else bound


def is_bound_loose(scenario: Scenario) -> bool:
    """Whether the scenario has a handicap that its bound leaves out."""
    handicaps: tuple[Any, ...] = (
        scenario.feedback_delay,
        scenario.feedback_loss,
        scenario.errors_as_collisions,
    )
    handicaps += scenario.grants, scenario.collisions_as_idle
    return any(handicaps) or _interval_in_reach(scenario) < scenario.feedback_interval


def _interval_in_reach(scenario: Scenario) -> int:
    """Announcing more often cannot hurt, so any divisor of the interval gives a bound."""
    is_light = scenario.cancellation or scenario.utilization <= MAX_HELD_UTILIZATION + 1e-12
    longest = MAX_INTERVAL if is_light else 1
    return max(n for n in range(1, longest + 1) if scenario.feedback_interval % n == 0)


@lru_cache(maxsize=1024)
def _feasible_bound(
    channels: int, load: float, error_prob: float, interval: int, cancellation: bool
) -> float:
    chain = BacklogChain(channels, load, error_prob, cancellation)
    if interval > 1 or cancellation:
        return chain.converged(lambda states: least_held_backlog(chain, states, interval))
    return chain.converged(lambda states: _policy_iteration(chain, states))


class _Action(NamedTuple):
    first: int  # it is tried for the backlogs first … stop − 1
    stop: int
    deliveries: Array  # row r is the law of N_s for N = first + r


def _policy_iteration(chain: BacklogChain, states: int) -> float:
    actions = list(_actions(chain, states))
    values = np.arange(states, dtype=float)  # so the first policy maximizes deliveries
    best = math.inf
    while True:
        choice = _greedy(chain, actions, values)
        mean, values = _evaluate(chain, actions, choice)
        if mean >= best * (1 - 1e-9):
            return min(mean, best)
        best = mean


def _actions(chain: BacklogChain, states: int) -> Iterator[_Action]:
    """Every (p, K) with the backlogs for which it loads the channels anywhere near sensibly."""
    channels, rate = chain.channels, chain.rate

    def action(p: float, replicas: int, lightest: float, heaviest: float) -> Iterator[_Action]:
        first = max(math.ceil(lightest * channels / (p * replicas) - rate), 0)
        stop = min(math.floor(heaviest * channels / (p * replicas) - rate) + 3, states)
        if first < stop:
            active = np.arange(first, stop + len(chain.arrival_law) - 1)
            yield _Action(first, stop, chain.deliveries(active, p, replicas))

    for p, replicas in chain.controls(states):
        if p == 1 or replicas > 1:
            yield from action(p, replicas, 0, 2)
        else:
            width = 1.1 + chain.fineness + 4 * p
            yield from action(p, 1, 1 / width, width)


def _greedy(chain: BacklogChain, actions: list[_Action], values: Array) -> np.ndarray:
    """The index of the best action for each backlog."""
    channels, reach = chain.channels, len(chain.arrival_law)
    # Past the cut, values go on rising as they do well before it.
    slope = np.diff(values).max()
    extended = np.concatenate(
        [np.zeros(channels), values, values[-1] + slope * np.arange(1, reach)]
    )
    value_after = np.lib.stride_tricks.sliding_window_view(extended, channels + 1)[:, ::-1]
    least = np.full(len(values), np.inf)
    choice = np.zeros(len(values), int)
    for index, (first, stop, deliveries) in enumerate(actions):
        by_active = np.einsum("nd,nd->n", deliveries, value_after[first : stop + reach - 1])
        cost = np.correlate(by_active, chain.arrival_law)
        better = first + np.flatnonzero(cost < least[first:stop])
        least[better], choice[better] = cost[better - first], index
    return choice


def _evaluate(
    chain: BacklogChain, actions: list[_Action], choice: np.ndarray
) -> tuple[float, Array]:
    reach = len(chain.arrival_law)
    laws = np.empty((reach, len(choice), chain.channels + 1))
    for backlog, index in enumerate(choice):
        row = backlog - actions[index].first
        laws[:, backlog] = actions[index].deliveries[row : row + reach]
    return chain.solve(len(choice), lambda arrivals: laws[arrivals])
