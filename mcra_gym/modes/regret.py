"""The `regret` reward: what the control in force loses, on average, against the best one.

It is computed from hidden state. The average over arrivals and collisions removes nearly all noise.
"""

import math

import numpy as np
from numpy.typing import NDArray

from mcra_gym.channel.dynamics import active_devices
from mcra_gym.channel.state import COUNTS
from mcra_gym.modes.expected_backlog import expected_failures, fewest_failures
from mcra_gym.scenario.coverage import ARRIVALS, CONDITIONS, FEEDBACK, Coverage
from mcra_gym.support.jit import Record, inline, kernel, record_type

SCALE = 0.1  # in deliveries; above it regret counts only by its logarithm, so that no jam dominates

# The systems in which `expected_failures` is the mean backlog after a slot.
FORMULA_COVERAGE = Coverage(*ARRIVALS, *CONDITIONS, *FEEDBACK, "collisions_as_idle", "drop_penalty")
REGRET_COVERAGE = FORMULA_COVERAGE.plus("energy_price")

# The arguments of `fewest_failures`: the devices that contend for certain, the mean number of
# further ones, M, γ, the weight of a lone transmitter's failure, and the energy price.
Situation = tuple[float, float, int, float, float, float]

# A memo is a cache that kernels can use, since lanes meet the same few situations again and again.
# A row holds a situation, a K and a value. It starts as zeros, and has a power of two of rows.
Memo = NDArray[np.float64]
MEMO_COLUMNS = 8
_VALUE = MEMO_COLUMNS - 1
MEMOS = record_type(least_costs=f"(256,{MEMO_COLUMNS})f8", rewards=f"(512,{MEMO_COLUMNS})f8")


@inline
def situation_of(rules: Record, hidden: Record, seen: Record) -> Situation:
    """That of the coming slot. Its arrivals count as Poisson, unless the traffic dictates them."""
    certain, rate = active_devices(hidden), 0.0
    if rules.traffic != COUNTS:
        certain, rate = certain - hidden.arrivals, hidden.arrival_rate
    channels = int(np.int64(seen.channels))  # with one integer type, the formulas compile once
    return float(certain), rate, channels, hidden.error_prob, 1.0, rules.energy_price


@inline
def regret_reward(memos: Record, situation: Situation, p: float, replicas: int) -> float:
    row = -1
    if p == 1:  # the usual case, and the only p that comes up again
        row, is_known = _claim_row(memos.rewards, situation, replicas)
        if is_known:
            return float(memos.rewards[row, _VALUE])
    regret = slot_cost(situation, p, replicas) - least_cost(memos.least_costs, situation)
    reward = -math.log1p(regret / SCALE) if regret > 0 else 0.0
    if row >= 0:
        memos.rewards[row, _VALUE] = reward
    return reward


@inline
def slot_cost(situation: Situation, p: float, replicas: int) -> float:
    """The expected backlog after the slot, plus the price of the expected replicas."""
    backlog, rate, channels, error_prob, lone_weight, price = situation
    failures = expected_failures(backlog, rate, channels, error_prob, lone_weight, p, replicas)
    return failures + price * p * replicas * (backlog + rate)


@kernel
def least_cost(memo: Memo, situation: Situation) -> float:
    """The `slot_cost` of the best control. Its search takes longer than the rest of a step."""
    row, is_known = _claim_row(memo, situation, 0)
    if not is_known:
        memo[row, _VALUE] = fewest_failures(*situation)
    return float(memo[row, _VALUE])


@inline
def _claim_row(memo: Memo, situation: Situation, replicas: int) -> tuple[int, bool]:
    """The row for this key, and whether it has the value. If not, the caller must write that."""
    backlog, rate, channels, error_prob, lone_weight, price = situation
    key = (backlog, rate, float(channels), error_prob, lone_weight, price, float(replicas))
    digest = int(17 * backlog + replicas + 37 * channels + 1009 * (rate + error_prob))
    row, is_known = digest & (len(memo) - 1), True
    for column in range(len(key)):
        is_known &= memo[row, column] == key[column]
        memo[row, column] = key[column]
    return row, is_known
