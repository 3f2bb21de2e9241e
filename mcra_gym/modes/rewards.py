"""The reward modes. A mode is an entry of `REWARD_MODES` and a branch of `slot_reward`."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcra_gym.modes.regret import MEMOS, REGRET_COVERAGE, Situation, regret_reward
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
def slot_reward(
    rewarder: Record,
    rules: Record,
    hidden: Record,
    seen: Record,
    backlog_before: int,
    situation: Situation,
    beyond_paper: bool,
    keeps_estimates: bool,
) -> float:
    """The reward of the slot just played. `situation` is that in which it began."""
    if keeps_estimates and rewarder.mode == _REGRET:
        return regret_reward(rewarder.memos, situation, seen.p, int(np.int64(seen.replicas)))
    energy: float = rules.energy_price * hidden.replicas_sent
    penalty = rules.drop_penalty * hidden.dropped if beyond_paper else 0.0
    if beyond_paper and rewarder.mode == _AGE:
        return float((-hidden.age - energy) / rules.population)
    if rewarder.mode == _DRIFT:
        return float(backlog_before - hidden.backlog - penalty - energy)
    if rewarder.mode == _THROUGHPUT:
        return float((hidden.delivered - energy) / rules.channels)
    return float((-hidden.backlog - penalty - energy) / rules.channels)
