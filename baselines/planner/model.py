"""The Planner's model of one number of channels: its actions, and what each does in a slot.

The large tables start as untouched memory, and each part is computed when a lane first needs it.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcra_gym.control import Setting
from mcra_gym.slot.laws import Peak, peak, replica_choices
from mcra_gym.support.jit import allocating, kernel
from mcra_gym.theory.success import loss_probabilities

from ..distributions import Array, add_scaled, add_trial, binomial_law, convolve, fill, reach
from ..occupancy import most_senders
from .sampled import Heard, physics_of, rows_of

P_STEP = 1.06  # between neighbouring p; it costs under 0.02% of the throughput
_NEGLIGIBLE = 1e-15


class Model(NamedTuple):
    channels: int
    controls: Array  # [action, (p, K)]: K falling at p = 1, then p falling at a crowd's K
    crowd_senders: float  # the transmitters that serve a crowd best
    grants: int
    feedback_loss: float
    heard: Heard
    capacities: Array  # [γ]: the most devices that can leave in a slot, on average
    leave_chances: Array  # [γ, K, n]: that one of n transmitters is heard and learns of it
    departures: NDArray[np.float32]  # [γ, action, d, N]: the chance that d of N devices leave
    supports: NDArray[np.int64]  # [γ, action, d]: the range of N where that chance counts
    has_departures: NDArray[np.bool_]  # [γ]
    regrets: NDArray[np.float32]  # [γ, rate, backlog, action]
    has_regrets: NDArray[np.bool_]  # [γ, rate]


def crowd_of(setting: Setting, channels: int, error_prob: float) -> Peak:
    """How a crowd is served best."""
    physics = physics_of(setting, channels, error_prob)
    return peak(physics) if physics.is_sampled else Peak((1 - error_prob) / math.e, 1, channels)


def new_model(
    setting: Setting,
    channels: int,
    heard: Heard,
    states: int,
    error_probs: tuple[float, ...],
    rates: int,
) -> Model:
    ladder, feedback_loss = [1], setting.feedback_loss
    while ladder[0] < channels:
        ladder.insert(0, min(ladder[0] + max(ladder[0] // 5, 1), channels))
    if len(heard.laws) > 0:
        ladder = replica_choices(channels)[::-1]
    typical, most_heard = error_probs[len(error_probs) // 4], heard.laws.shape[2] - 1
    load, crowd_replicas, crowd_senders = crowd_of(setting, channels, typical)
    capacities = channels * load * (1 - np.array(error_probs)) / (1 - typical) * (1 - feedback_loss)
    grants = min(setting.grants or most_heard, most_heard)
    p = P_STEP ** -np.arange(1, math.log(states / max(crowd_senders, 0.5), P_STEP) + 2)
    controls = np.array([(1, k) for k in ladder] + [(value, crowd_replicas) for value in p], float)

    levels, actions = len(error_probs), len(controls)
    leave_chances = np.zeros((levels, channels + 1, most_senders(channels, 1)))
    for replicas in ladder:
        most = most_senders(channels, replicas)
        loss = loss_probabilities(most - 1, channels, error_probs, replicas, "exact")
        leave_chances[:, replicas, 1:most] = (1 - loss).clip(0) * (1 - feedback_loss)
    return Model(
        channels,
        controls,
        float(crowd_senders),
        grants,
        float(feedback_loss),
        heard,
        np.minimum(capacities, grants * (1 - feedback_loss)),
        leave_chances,
        np.zeros((levels, actions, most_heard + 1, states), np.float32),
        np.zeros((levels, actions, most_heard + 1, 2), np.int64),
        np.zeros(levels, bool),
        np.zeros((levels, rates, states, actions), np.float32),
        np.zeros((levels, rates), bool),
    )


@allocating
def prepare_departures(model: Model, level: int) -> None:
    outcomes, states = model.departures.shape[2:]
    given_senders, law = np.zeros((states, outcomes)), np.zeros(outcomes)
    for action in range(len(model.controls)):
        p, replicas = model.controls[action, 0], int(model.controls[action, 1])
        if action == 0 or replicas != model.controls[action - 1, 1]:
            for senders in range(states):
                _leavers(model, level, replicas, senders, given_senders[senders], law)
        sender_law = np.zeros(states + 1)
        sender_law[0] = 1.0
        for active in range(states):
            fill(law, 0.0)
            for senders in range(active + 1):
                if sender_law[senders] > _NEGLIGIBLE:
                    add_scaled(law, sender_law[senders], given_senders[senders])
            for left in range(outcomes):
                if law[left] > _NEGLIGIBLE:
                    model.departures[level, action, left, active] = law[left]
            add_trial(sender_law[: active + 2], p)
        for left in range(outcomes):
            counted = np.flatnonzero(model.departures[level, action, left])
            if len(counted) > 0:
                model.supports[level, action, left, 0] = counted[0]
                model.supports[level, action, left, 1] = counted[-1] + 1
    model.has_departures[level] = True


@allocating
def _leavers(
    model: Model, level: int, replicas: int, senders: int, out: Array, work: Array
) -> None:
    """On the collision channel, those who leave are taken as binomial, with the exact mean."""
    if len(model.heard.laws) > 0:
        fill(out, 0.0)
        laws = model.heard.laws[rows_of(model.heard, level, replicas)]
        heard = laws[min(senders, len(laws) - 1)]
        for count in range(1, len(out)):
            binomial_law(count, 1 - model.feedback_loss, work)
            add_scaled(out, heard[:, count].sum(), work)
        out[0] += max(1 - out.sum(), 0.0)
        return
    chances, most = model.leave_chances[level, replicas], model.grants
    binomial_law(senders, chances[senders] if senders < len(chances) else 0.0, out)
    if senders > most:
        fill(out[most + 1 :], 0.0)
        out[most] += max(1 - out.sum(), 0.0)


@kernel
def nearest_action(controls: Array, p: float, replicas: float) -> int:
    action = 0
    while controls[action, 1] > max(replicas, 1.0):
        action += 1
    if p >= 1 or replicas > controls[-1, 1]:
        return action
    while controls[action, 1] > 1:
        action += 1
    steps = -math.log(max(p, 1e-12)) / math.log(P_STEP)
    return min(action + int(steps + 0.5), len(controls) - 1)


@kernel
def play_slot(
    model: Model, level: int, action: int, arrivals: Array, law: Array, size: int, work: Array
) -> int:
    """Move the law of the backlog, `law[:size]`, through one slot. Returns its new size."""
    grown = min(size + len(arrivals) - 1, len(law))
    convolve(law[:size], arrivals, 1e-7, work[:grown])
    fill(law[:grown], 0.0)
    for left in range(min(model.supports.shape[2], grown)):
        first, stop = model.supports[level, action, left]
        chances, active = model.departures[level, action, left, first:stop], work[first:grown]
        after = law[first - left :]
        for count in range(min(len(chances), len(active))):
            after[count] += chances[count] * active[count]
    return reach(law[:grown], 1e-7)


@kernel
def expect_slot(
    model: Model, level: int, action: int, arrivals: Array, value: Array, slope: float, work: Array
) -> None:
    """Move `value`, a cost for each backlog, back through one slot, and add that slot's backlog.

    Past the last backlog it rises by `slope`.
    """
    states = len(value)
    for backlog in range(states):
        value[backlog] += backlog
    fill(work[:states], 0.0)
    for left in range(model.supports.shape[2]):
        first, stop = model.supports[level, action, left]
        chances = model.departures[level, action, left, first:stop]
        before, after = work[first:stop], value[first - left :]
        for count in range(len(chances)):
            before[count] += chances[count] * after[count]
    for beyond in range(len(arrivals)):
        work[states + beyond] = work[states - 1] + slope * (beyond + 1)
    fill(value, 0.0)
    for count in range(len(arrivals)):
        add_scaled(value, arrivals[count], work[count:])
