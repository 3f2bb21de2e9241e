"""The `regret` reward: what the control in force loses, on average, against the best one.

It is computed from hidden state. The average over arrivals and collisions removes nearly all noise.
"""

import math

from mcra_gym.channel.dynamics import active_devices
from mcra_gym.channel.state import COUNTS
from mcra_gym.modes.expected_backlog import expected_failures, fewest_failures
from mcra_gym.scenario import Scenario
from mcra_gym.scenario.coverage import ARRIVALS, CONDITIONS, FEEDBACK, Coverage
from mcra_gym.support.checks import InputError
from mcra_gym.support.jit import Record, inline, kernel

SCALE = 0.1  # in deliveries; above it regret counts only by its logarithm, so that no jam dominates

REGRET_COVERAGE = Coverage(
    *ARRIVALS, *CONDITIONS, *FEEDBACK, "collisions_as_idle", "drop_penalty", "energy_price"
)
_ROWS = 256
MEMO = f"({_ROWS},6)f8"  # the type of a record's field `memo`: situations, and the best in each

# Devices that contend for certain, the mean number of further ones, M, γ and the energy price.
Situation = tuple[float, float, int, float, float]


def check_regret(scenario: Scenario) -> None:
    if unfit := unfit_for_regret(scenario):
        raise InputError(
            f"reward_mode='regret' has no meaning with {unfit[0]}, which its formula for one slot "
            "leaves out: pass reward_mode='drift'"
        )


def unfit_for_regret(scenario: Scenario) -> list[str]:
    return REGRET_COVERAGE.gaps(scenario)


@inline
def situation_of(rules: Record, hidden: Record, seen: Record) -> Situation:
    """That of the coming slot. Its arrivals count as Poisson, unless the traffic dictates them."""
    certain, rate = active_devices(hidden), 0.0
    if rules.traffic != COUNTS:
        certain, rate = certain - hidden.arrivals, hidden.arrival_rate
    return float(certain), rate, seen.channels, hidden.error_prob, rules.energy_price


@kernel
def regret_reward(task: Record, situation: Situation, p: float, replicas: int) -> float:
    backlog, rate, channels, error_prob, price = situation
    failures = expected_failures(backlog, rate, channels, error_prob, 1.0, p, replicas)
    regret = failures + price * p * replicas * (backlog + rate) - _best(task, situation)
    return -math.log1p(regret / SCALE) if regret > 0 else 0.0


@inline
def _best(task: Record, situation: Situation) -> float:
    """The search costs more than the rest of a step, and a lane meets few situations."""
    backlog, rate, channels, error_prob, price = situation
    key = (backlog, rate, float(channels), error_prob, price)
    row = int(backlog + 37 * channels + 1009 * (rate + error_prob)) % _ROWS
    is_known = True
    for column in range(len(key)):
        is_known &= task.memo[row, column] == key[column]
        task.memo[row, column] = key[column]
    if not is_known:
        task.memo[row, len(key)] = fewest_failures(backlog, rate, channels, error_prob, 1.0, price)
    return float(task.memo[row, len(key)])
