"""What each action costs on average, by dynamic programming on the laws of a slot.

At a light load all of the cost comes from rare losses and rarer jams, which trials seldom meet.
"""

from functools import cache, lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import stats

from mcra_gym.scenario import Scenario, capacity
from mcra_gym.scenario.coverage import Coverage
from mcra_gym.slot.laws import slot_laws
from mcra_gym.slot.sampling import Physics, Reporting

from ...network import Array
from .actions import ANY_LOG_FACTORS, ANY_REPLICAS
from .capacity import Crowd, physics_of
from .trials import LEAST_HEADROOM

Integers = NDArray[np.int64]

_COVERAGE = Coverage(
    *("channels", "error_prob", "cancellation", "receiver", "load", "initial_backlog"),
    *("utilization_range", "redraw_slots", "feedback_delay", "feedback_interval"),
    *("errors_as_collisions", "collisions_as_idle"),
)

# A table has a column for each rung of p at the first few K, and then for p = 1 at the others.
_RUNG, _RUNGS, _LADDERS = 0.15, 17, len(ANY_LOG_FACTORS)
_COLUMNS = _LADDERS * _RUNGS + len(ANY_REPLICAS) - _LADDERS
_MOST_STATES, _MOST_KEPT = 400, 96  # backlogs that are solved, and those that a lane looks up
_SURE_SHARE = 0.6  # of the solved backlogs. The others lie near the edge of the table
_EFFORT = 0.05  # of Planner's sampling: the errors of many systems' laws average out
_NEGLIGIBLE = 1e-10  # smaller chances become subnormal products, which are slow
_DEAF_SLOTS = 4  # that it takes to tell a jam from silence
# The means over a range of loads, as shares of those at its top.
_JUMP_SHARE, _LEVEL_SHARE = 1 / 3, 1 / 4
_UNKNOWN_LEVEL = 0.1  # slots of service


class ExpectedCosts:
    """The cost per slot of each action and backlog, for each lane's system at its present load.

    Attributes:
        levels: the cost of the best action in an empty cell, which is near the least mean backlog.
        backlogs: how many a lane's table holds. It is 0 where only trials can tell the costs.
    """

    def __init__(self, lanes: int) -> None:
        self.levels, self.backlogs = np.zeros(lanes), np.zeros(lanes, np.int64)
        self._tables = np.zeros((lanes, _MOST_KEPT, _COLUMNS), np.float32)

    def fit(self, lane: int, scenario: Scenario, crowd: Crowd, rate: float) -> None:
        states = int(2.2 * crowd.transmitters) + 12
        if states > _MOST_STATES:
            self.levels[lane], self.backlogs[lane] = _UNKNOWN_LEVEL * crowd.served, 0
            return
        has_memory = scenario.receiver and scenario.receiver.memory  # its laws mix all its states
        is_covered = not (has_memory or _COVERAGE.gaps(scenario))
        if not is_covered:
            rate = scenario.mean_load * scenario.channels
        departures = _departures(physics_of(scenario), states)
        costs = _costs(scenario, crowd, departures, rate)
        self.levels[lane] = costs[:, 0].min()
        if scenario.utilization_range:  # the load may jump while an announcement is in force
            top = scenario.utilization_range[1] * capacity(scenario.mean_error_prob)
            at_top = _costs(scenario, crowd, departures, top * scenario.channels)
            costs += _JUMP_SHARE * scenario.feedback_interval / scenario.redraw_slots * at_top
            self.levels[lane] += _LEVEL_SHARE * at_top[:, 0].min()
        self.backlogs[lane] = kept = min(int(_SURE_SHARE * states), _MOST_KEPT) * is_covered
        self._tables[lane, :kept] = costs.T[:kept]

    def of(self, lanes: Integers, backlogs: Integers, log_p: Array, replicas: Array) -> Array:
        """By [lane, action], as is `log_p`. Below the last rung the cost goes on in a line."""
        rows = self._tables[lanes, np.minimum(backlogs, self.backlogs[lanes] - 1)]
        place = np.searchsorted(ANY_REPLICAS, replicas)
        first = place + (_RUNGS - 1) * np.minimum(place, _LADDERS)
        steps = log_p / np.float32(-_RUNG)
        rungs = np.minimum(np.floor(steps), _RUNGS - 2)
        entries = _COLUMNS * np.arange(len(lanes))[:, None] + first + rungs.astype(np.int64)
        upper, lower = rows.take(entries), rows.take(entries + 1, mode="clip")
        costs: Array = upper + (steps - rungs) * (lower - upper)
        return costs


def _costs(scenario: Scenario, crowd: Crowd, departures: Array, rate: float) -> Array:
    """By [column, backlog]. The devices that an interval leaves are priced as in a trial."""
    waiting = np.arange(departures.shape[1], dtype=np.float32)
    arrivals = _arrivals(min(rate, crowd.served), len(waiting))
    headroom = max(1 - rate / crowd.served, LEAST_HEADROOM)
    prices = waiting * (1 + (waiting - 1) / (2 * crowd.served)) / headroom
    if blind_slots := scenario.feedback_delay + _DEAF_SLOTS * scenario.collisions_as_idle:
        # Until a loss is heard of, the same action follows. That costs more where it is too bold
        # for the devices left, and nothing where it is too timid, which needs no news to mend.
        regrets = _held(departures, arrivals, prices, blind_slots)
        regrets -= regrets.min(axis=0)
        prices = prices + regrets - np.minimum.accumulate(regrets, axis=1)
    interval = scenario.feedback_interval
    return _held(departures, arrivals, prices, interval) / np.float32(interval)


def _held(departures: Array, arrivals: Array, prices: Array, slots: int) -> Array:
    """The cost of so many slots under each column's action, with the prices of what they leave."""
    columns, states, outcomes = departures.shape
    padded = np.zeros((columns, outcomes - 1 + states), np.float32)
    costs, by_outcome = padded[:, -states:], sliding_window_view(padded, outcomes, axis=1)
    costs[:] = prices
    for slot in range(slots):
        if slot > 0:
            costs += np.arange(states)
        costs[:] = np.einsum("cbo,cbo->cb", departures, by_outcome) @ arrivals
    return costs


def _arrivals(rate: float, states: int) -> Array:
    """By [contenders, backlog]. Past the last state, a cost goes on in a line."""
    law = stats.poisson.pmf(np.arange(2 * states), rate)
    law[law < _NEGLIGIBLE] = 0
    chances = sliding_window_view(np.pad(law, (states - 1, 0)), 2 * states)[::-1].T
    kept, beyond = chances[:states].astype(np.float32), chances[states:]
    excess = np.arange(1, states + 1) @ beyond
    kept[-1] += beyond.sum(axis=0) + excess
    kept[-2] -= excess
    return kept


def _departures(physics: Physics, states: int) -> Array:
    """The chances by [column, contenders, devices heard], from the most that are heard to none."""
    heard = _heard(physics, states)
    thinned = _transmitters()[:, :states, :states] @ heard[:_LADDERS, None]
    return np.concatenate([*thinned, heard[_LADDERS:]])


@lru_cache(maxsize=1024)
def _heard(physics: Physics, states: int) -> Array:
    """Likewise, by [K, transmitters, devices heard]."""
    heard = np.zeros((len(ANY_REPLICAS), states, states), np.float32)
    for table, replicas in zip(heard, ANY_REPLICAS, strict=True):
        laws = slot_laws(physics, min(replicas, physics.channels), _EFFORT, 1, Reporting()).heard
        table[:, : laws.shape[2]] = laws[:, 0, :states].take(range(states), axis=0, mode="clip")
    return heard[..., np.flatnonzero(heard.any(axis=(0, 1)))[-1] :: -1].copy()


@cache
def _transmitters() -> Array:
    """The binomial chances by [rung, contenders, transmitters]."""
    p, counts = np.exp(-_RUNG * np.arange(_RUNGS)), np.arange(_MOST_STATES)
    chances = stats.binom.pmf(counts, counts[:, None], p[:, None, None])
    return np.where(chances < _NEGLIGIBLE, 0, chances).astype(np.float32)
