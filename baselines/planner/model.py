"""The Planner's model of one number of channels: its actions, and what each does in a slot.

The large tables start as untouched memory, and each part is computed when a lane first needs it.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcra_gym.control import Setting
from mcra_gym.control.announcement import rungs
from mcra_gym.filters.distributions import (
    Array,
    add_scaled,
    add_trial,
    binomial_law,
    convolve,
    fill,
    reach,
)
from mcra_gym.filters.occupancy import most_senders
from mcra_gym.slot.laws import Peak, peak_with, replica_choices
from mcra_gym.support.jit import Record, allocating, kernel
from mcra_gym.theory.success import loss_probabilities

from .sampled import Heard, physics_of, rows_of

P_STEP = 1.06  # between neighbouring p; it costs under 0.02% of the throughput
P, REPLICAS, OPEN, CHANCES_ROW = range(4)  # the columns of an action

_NEGLIGIBLE = 1e-15
# While some channels are closed, to open one more does better than to go past these.
_LEAST_P_WITH_CLOSED, _MOST_REPLICAS_WITH_CLOSED = 0.4, 8


class Model(NamedTuple):
    channels: int
    # A block for each number of open channels, the fewest first. In a block K falls at p = 1, and
    # then p falls at a crowd's K.
    controls: Array  # [action, column]
    crowd_senders: float  # the transmitters that serve a crowd best
    grants: int
    feedback_loss: float
    heard: Heard
    capacities: Array  # [γ]: the most devices that can leave in a slot, on average
    leave_chances: (
        Array  # [γ, CHANCES_ROW, n]: that one of n transmitters is heard and learns of it
    )
    departures: NDArray[np.float32]  # [γ, action, d, N]: the chance that d of N devices leave
    supports: NDArray[np.int64]  # [γ, action, d]: the range of N where that chance counts
    has_departures: NDArray[np.bool_]  # [γ]
    regrets: NDArray[np.float32]  # [γ, rate, backlog, action]
    has_regrets: NDArray[np.bool_]  # [γ, rate]
    channel_price: float


def crowd_of(setting: Setting, channels: int, error_prob: float) -> Peak:
    """How a crowd is served best."""
    physics = physics_of(setting, channels, error_prob)
    if physics.is_sampled:
        return peak_with(physics, setting.max_replicas)
    return Peak((1 - error_prob) / math.e, 1, channels)


def _actions(
    setting: Setting, channels: int, crowd: Peak, states: int
) -> list[tuple[float, int, int]]:
    """Each one's p, K and open channels."""
    is_sampled = physics_of(setting, channels, 0.0).is_sampled
    most = min(channels, setting.max_replicas)
    ladder = replica_choices(most) if is_sampled else rungs(1, most)
    p = P_STEP ** -np.arange(1, math.log(states / max(crowd.transmitters, 0.5), P_STEP) + 2)
    actions = []
    for opened in (
        rungs(1, channels, 10)[:-1] if "channels" in setting.controls and not is_sampled else ()
    ):
        most = min(opened, _MOST_REPLICAS_WITH_CLOSED)
        actions += [(1.0, replicas, opened) for replicas in ladder[::-1] if replicas <= most]
        actions += [(value, 1, opened) for value in p[p >= _LEAST_P_WITH_CLOSED]]
    actions += [(1.0, replicas, channels) for replicas in ladder[::-1]]
    return actions + [(value, crowd.replicas, channels) for value in p]


def new_model(
    setting: Setting,
    channels: int,
    heard: Heard,
    states: int,
    error_probs: tuple[float, ...],
    rates: int,
) -> Model:
    feedback_loss = setting.feedback_loss
    typical, most_heard = error_probs[len(error_probs) // 4], heard.laws.shape[2] - 1
    load, _, crowd_senders = crowd = crowd_of(setting, channels, typical)
    capacities = channels * load * (1 - np.array(error_probs)) / (1 - typical) * (1 - feedback_loss)
    grants = min(setting.grants or most_heard, most_heard)
    listed = _actions(setting, channels, crowd, states)
    kinds = list(dict.fromkeys(action[1:] for action in listed))  # each K, with its open channels
    controls = np.array([(*action, kinds.index(action[1:])) for action in listed], float)

    levels, actions = len(error_probs), len(controls)
    leave_chances = np.zeros((levels, len(kinds), most_senders(channels, 1)))
    for row, (replicas, opened) in enumerate(kinds):
        most = most_senders(opened, replicas)
        loss = loss_probabilities(most - 1, opened, error_probs, replicas, "exact")
        leave_chances[:, row, 1:most] = (1 - loss).clip(0) * (1 - feedback_loss)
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
        float(setting.channel_price),
    )


@allocating
def prepare_departures(model: Model, level: int) -> None:
    outcomes, states = model.departures.shape[2:]
    given_senders, law = np.zeros((states, outcomes)), np.zeros(outcomes)
    for action in range(len(model.controls)):
        control = model.controls[action]
        if action == 0 or control[CHANCES_ROW] != model.controls[action - 1, CHANCES_ROW]:
            for senders in range(states):
                _leavers(model, level, control, senders, given_senders[senders], law)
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
            add_trial(sender_law[: active + 2], control[P])
        for left in range(outcomes):
            counted = np.flatnonzero(model.departures[level, action, left])
            if len(counted) > 0:
                model.supports[level, action, left, 0] = counted[0]
                model.supports[level, action, left, 1] = counted[-1] + 1
    model.has_departures[level] = True


@allocating
def _leavers(
    model: Model, level: int, control: Array, senders: int, out: Array, work: Array
) -> None:
    """On the collision channel, those who leave are taken as binomial, with the exact mean."""
    if len(model.heard.laws) > 0:
        fill(out, 0.0)
        laws = model.heard.laws[rows_of(model.heard, level, int(control[REPLICAS]))]
        heard = laws[min(senders, len(laws) - 1)]
        for count in range(1, len(out)):
            binomial_law(count, 1 - model.feedback_loss, work)
            add_scaled(out, heard[:, count].sum(), work)
        out[0] += max(1 - out.sum(), 0.0)
        return
    chances = model.leave_chances[level, int(control[CHANCES_ROW])]
    most = min(model.grants, int(control[OPEN]))
    binomial_law(senders, chances[senders] if senders < len(chances) else 0.0, out)
    if senders > most:
        fill(out[most + 1 :], 0.0)
        out[most] += max(1 - out.sum(), 0.0)


@kernel
def nearest_action(controls: Array, announced: Record) -> int:
    first = 0
    while controls[first, OPEN] < min(announced.channels, controls[-1, OPEN]):
        first += 1
    last = len(controls) - 1
    while controls[last, OPEN] > controls[first, OPEN]:
        last -= 1
    action, p, replicas = first, announced.p, announced.replicas
    while controls[action, REPLICAS] > replicas:
        action += 1
    if p >= 1 or replicas > controls[last, REPLICAS]:
        return action
    while controls[action, REPLICAS] > 1:
        action += 1
    steps = -math.log(max(p, 1e-12)) / math.log(P_STEP)
    return min(action + int(steps + 0.5), last)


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
