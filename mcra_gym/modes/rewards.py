"""The reward modes. A mode is an entry of `REWARD_MODES` and a branch of `sampled_reward`."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcra_gym.channel.state import State, class_rows, of_lane
from mcra_gym.modes.regret import MEMOS, REGRET_COVERAGE
from mcra_gym.scenario import Scenario
from mcra_gym.scenario.coverage import Coverage
from mcra_gym.support.checks import InputError
from mcra_gym.support.jit import Record, inline, record_type


class RewardMode(NamedTuple):
    """A reward is either read off the slot that was played, or computed from a formula."""

    formula_covers: Coverage | None = None
    needs_population: bool = False

    @property
    def is_sampled(self) -> bool:
        return self.formula_covers is None


REWARD_MODES = {
    "backlog": RewardMode(),
    "drift": RewardMode(),
    "throughput": RewardMode(),
    "regret": RewardMode(formula_covers=REGRET_COVERAGE),
    "age": RewardMode(needs_population=True),
}
_BACKLOG, _DRIFT, _THROUGHPUT, _REGRET, _AGE = range(len(REWARD_MODES))

REWARDER = record_type(mode="i8", memos=MEMOS)  # a mode, with what it remembers


def new_rewarder(reward_mode: str) -> NDArray[np.void]:
    rewarder = np.zeros((), REWARDER)
    rewarder["mode"] = list(REWARD_MODES).index(reward_mode)
    return rewarder


def check_reward(reward_mode: str, scenario: Scenario) -> None:
    """Refuse a scenario that the mode's formula does not cover."""
    if REWARD_MODES[reward_mode].needs_population and not scenario.population:
        raise InputError(f"reward_mode={reward_mode!r} needs a population: set population=N")
    coverage = REWARD_MODES[reward_mode].formula_covers
    if coverage and (gaps := coverage.gaps(scenario)):
        raise InputError(
            f"reward_mode={reward_mode!r} has no meaning with {', '.join(gaps)}, which its formula "
            "for one slot leaves out: pass reward_mode='drift'"
        )


@inline
def is_regret(rewarder: Record) -> bool:
    return bool(rewarder.mode == _REGRET)


@inline
def waiting_cost(state: State, lane: int) -> float:
    """The backlog, with each device counted by its class's weight."""
    if not state.has_classes:
        return float(state.hidden[lane].backlog)
    classes, cost = state.classes, 0.0
    for row in class_rows(of_lane(state.rules, lane), lane):
        cost += of_lane(classes.rules, row).weight * classes.hidden[row].backlog
    return cost


@inline
def _drops_cost(state: State, rules: Record, lane: int) -> float:
    if not state.has_classes:
        return float(rules.drop_penalty * state.hidden[lane].dropped)
    classes, cost = state.classes, 0.0
    for row in class_rows(rules, lane):
        own = of_lane(classes.rules, row)
        cost += own.weight * own.drop_penalty * classes.hidden[row].dropped
    return cost


@inline
def sampled_reward(rewarder: Record, state: State, lane: int, waiting_before: float) -> float:
    """The reward of the slot just played. `waiting_before` is the `waiting_cost` before it."""
    rules, hidden = of_lane(state.rules, lane), state.hidden[lane]
    prices, penalty = rules.energy_price * hidden.replicas_sent, 0.0
    if state.is_beyond_paper:
        prices += rules.channel_price * state.seen[lane].open_channels
        penalty = _drops_cost(state, rules, lane)
        if rewarder.mode == _AGE:
            return float((-hidden.age - prices) / rules.population)
    if rewarder.mode == _DRIFT:
        return float(waiting_before - waiting_cost(state, lane) - penalty - prices)
    if rewarder.mode == _THROUGHPUT:
        return float((hidden.delivered - prices) / rules.channels)
    return float((0 - waiting_cost(state, lane) - penalty - prices) / rules.channels)
