"""The steady states of a cell at p = 1: what each costs, and what a further device would add."""

import numpy as np
from numpy.typing import NDArray

from mcra_gym.filters.procedure import constants
from mcra_gym.filters.procedure.contention import SLOT, TINY, contend
from mcra_gym.filters.procedure.system import BY_STAGE
from mcra_gym.support.jit import Record, allocating, inline, record_type

STEADY_STATE = record_type(
    rate="f8",  # of devices that enter, and so of those that leave or are dropped
    cost="f8",  # of a slot
    waiting="f8",
    price="f8",  # the slope of the cost over the rate
    failure_prob="f8",  # of a second attempt
    attempts=BY_STAGE,  # that a device has still to make
    own_cost=BY_STAGE,  # that it has still to cause by itself: waiting, energy and its drop
)

_LOADS = np.geomspace(0.002, 40, 100)  # transmitters per channel


def steady_states(
    system: NDArray[np.void], most_replicas: int
) -> tuple[NDArray[np.void], NDArray[np.void]]:
    """Two lists by rising rate: the efficient states, and those of a cell without control."""
    channels = system["channels"][0]
    states = [
        _steady_states(
            system,
            _LOADS[_LOADS * replicas <= constants.MOST_REPLICAS_PER_CHANNEL] * channels,
            replicas,
        )
        for replicas in range(1, min(int(channels), most_replicas, constants.MOST_REPLICAS) + 1)
    ]
    states[0] = states[0][: np.searchsorted(_LOADS, constants.HIGHEST_LOAD)]
    efficient = _lower_hull(np.concatenate(states))
    # A rate can have a good state and a jammed one. Keep the one with the most transmitters.
    plain = _steady_states(system, _LOADS * channels, 1)
    return efficient, plain[plain["rate"] <= np.minimum.accumulate(plain["rate"][::-1])[::-1]]


def _lower_hull(states: NDArray[np.void]) -> NDArray[np.void]:
    """The states that give the least cost at some price of a device, each with that price."""
    hull, rate, cost = [], 0.0, 0.0
    while len(states := states[states["rate"] > rate * (1 + 1e-6)]) > 0:
        states["price"] = (states["cost"] - cost) / (states["rate"] - rate)
        hull.append(states[states["price"].argmin()].copy())
        rate, cost = hull[-1]["rate"], hull[-1]["cost"]
    return np.array(hull, STEADY_STATE)


def _steady_states(
    system: NDArray[np.void], senders: NDArray[np.float64], replicas: int
) -> NDArray[np.void]:
    states, slots = np.zeros(len(senders), STEADY_STATE), np.zeros(1, SLOT)
    slots["replicas"] = replicas
    _solve(states, slots, system, senders)
    return states


@allocating
def _solve(
    states: NDArray[np.void],
    slots: NDArray[np.void],
    systems: NDArray[np.void],
    senders: NDArray[np.float64],
) -> None:
    """The steady state at p = 1 for each mean of a Poisson number of transmitters."""
    slot, system = slots[0], systems[0]
    for number in range(len(states)):
        state = states[number]
        slot.new, slot.variance, slot.old = senders[number], senders[number], TINY
        slot.old_by_stage[:] = 0.0
        for _ in range(4):  # the mix of stages and their chances depend on each other
            contend(slot, system)
            _follow_device(state, slot, system)
            state.rate = senders[number] / state.attempts[0]
            slot.new, slot.old = state.rate, max(senders[number] - state.rate, TINY)
            reached = state.rate
            for stage in range(1, system.stages):
                reached *= 1 - slot.leave_probs[stage - 1]
                slot.old_by_stage[stage] = reached
            slot.old_by_stage[system.stages - 1] += max(slot.old - slot.old_by_stage.sum(), 0.0)
        state.cost = state.rate * state.own_cost[0]
        state.waiting = slot.old * system.retry_slots
        state.failure_prob = 1 - slot.leave_probs[min(1, system.stages - 1)]


@inline
def _follow_device(state: Record, slot: Record, system: Record) -> None:
    """The attempts and the cost that a device has still to come, from the last stage back."""
    energy, last = system.energy_price * slot.replicas, system.stages - 1
    failure_prob = 1 - slot.leave_probs[last]
    drop_prob = failure_prob * system.last_drop_prob
    attempts = 1 / (slot.leave_probs[last] + drop_prob)
    cost = attempts * (energy + drop_prob * system.drop_penalty)
    cost += (attempts - 1) * system.retry_slots
    for stage in range(last, -1, -1):
        if stage < last:
            failure_prob = 1 - slot.leave_probs[stage]
            attempts = 1 + failure_prob * attempts
            cost = energy + failure_prob * (system.retry_slots + cost)
        state.attempts[stage], state.own_cost[stage] = attempts, cost


@inline
def state_at_price(states: NDArray[np.void], price: float) -> Record:
    """The state to aim at, if each device that it cannot take in costs `price`."""
    place = 0
    while place + 1 < len(states) and states[place + 1].price <= price:
        place += 1
    return states[place]


@inline
def state_at_rate(states: NDArray[np.void], rate: float) -> Record:
    """The first state that takes in `rate` devices in a slot, or else the last."""
    place = 0
    while place + 1 < len(states) and states[place].rate < rate:
        place += 1
    return states[place]
