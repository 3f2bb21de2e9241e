"""What a device that is left waiting, or is barred, adds to the cost in the long run.

Forecasts are short, and these prices stand for all that comes after. They rest on the steady
states of the cell, and on the time that it needs to work off a queue: one more device makes the
backlog larger by one until then.
"""

import math

import numpy as np
from numpy.typing import NDArray

from mcra_gym.filters.procedure import constants
from mcra_gym.filters.procedure.belief import expiry_prob, traffic_slots
from mcra_gym.filters.procedure.contention import TINY
from mcra_gym.filters.procedure.system import BY_STAGE, longest_stay
from mcra_gym.support.jit import Record, inline, kernel, record_type

from .jams import jam_losses
from .overload import slots_between_flushes
from .steady import state_at_price, state_at_rate

PRICES = record_type(
    by_stage=BY_STAGE,  # of a waiting device
    barred="f8",
    room="f8",  # the waiting devices of the best steady state, at that price of barring
    waiting="f8",  # the number of devices for which the prices hold
    curvature="f8",  # by how much each further device raises them
    capacity="f8",  # devices that can leave or be dropped in a slot
    clearing_slots="f8",  # until the queue, and the barred devices, are worked off
)


@kernel
def set_prices(
    prices: Record,
    states: NDArray[np.void],
    system: Record,
    belief: Record,
    returning: float,
    barred: float,
) -> None:
    """The prices for `belief`, with `barred` devices in the books and `returning` of them now."""
    drop_price = system.drop_penalty + longest_stay(system)
    capacity = prices.capacity = state_at_price(states, drop_price).rate
    rate, trend = max(belief.rate, 0.0), 0.0
    if math.isnan(system.known_rate):
        trend = min(belief.trend, -rate / (constants.FADING * traffic_slots(belief)))
    inflow = rate + returning
    steady = state_at_rate(states, min(inflow, constants.HIGHEST_SHARE * capacity))
    queue = max(belief.waiting - steady.waiting, 0.0)
    excess_barred = max(barred - constants.SELF_CLEARING * system.barring_slots * capacity, 0.0)
    prices.clearing_slots = _clearing_slots(queue + excess_barred, rate, trend, capacity)
    prices.waiting = belief.waiting
    prices.curvature = 1 / max(abs(capacity - inflow), constants.LEAST_DRAIN * capacity)

    if system.barring_slots:
        wait = min(constants.BARRED_SHARE * prices.clearing_slots, drop_price)
        prices.barred = _barring_price(system, steady, wait)
        prices.room = state_at_price(states, prices.barred).waiting
        price = state_at_rate(states, inflow).price + _clearing_slots(queue, inflow, 0.0, capacity)
        price = min(price, prices.barred)  # since another device can be barred in its place
        if drop_price < math.inf:
            # Under a long backoff a cell fills slowly, and until then a device costs less.
            prices.waiting = max(belief.waiting, state_at_price(states, price).waiting)
    else:
        slot_price = 1 + system.drop_penalty * expiry_prob(belief, system)
        price = steady.price + slot_price * prices.clearing_slots
        # Where failures are dear, a short queue is released at less than the full capacity.
        price += constants.SLOW_RELEASE * math.sqrt(steady.price * queue / (steady.rate + 1))
        if system.max_attempts < math.inf and system.lifetime == math.inf:
            # A device that is held back uses no attempts, so only the next flush can drop it.
            drop_price += slots_between_flushes(system, prices, rate, longest_stay(system))
        price = min(price, drop_price)
    _price_stages(prices, state_at_price(states, price), system, price, belief.age)


@inline
def _clearing_slots(queue: float, rate: float, trend: float, capacity: float) -> float:
    """The time at which queue + (rate − capacity)·t + trend·t²/2 is zero, for a trend up to 0."""
    drain = capacity - rate
    if trend > -TINY:
        return (
            min(queue / drain, constants.LONGEST_CLEARING)
            if drain > 0
            else constants.LONGEST_CLEARING
        )
    slots = (math.sqrt(drain**2 - 2 * trend * queue) - drain) / -trend
    # The rate stops falling at zero.
    return slots if rate + trend * slots > 0 else (queue + rate**2 / (-2 * trend)) / capacity


@inline
def _barring_price(system: Record, steady: Record, wait: float) -> float:
    """Of a device that is barred once, and then for `wait` slots more."""
    price = system.barring_slots + wait + steady.price
    if system.lifetime == math.inf:
        return float(price)
    return_prob = min(max((system.lifetime / system.barring_slots - 0.7) / 0.6, 0.0), 1.0)
    slots_left = max(system.lifetime - system.barring_slots, 0.0)
    in_time_prob = 1 - steady.failure_prob * _unserved_prob(steady, system, slots_left)
    expiry_price = system.drop_penalty + system.lifetime
    return float(expiry_price + return_prob * in_time_prob * min(price - expiry_price, 0.0))


@inline
def _price_stages(prices: Record, state: Record, system: Record, price: float, age: float) -> None:
    """Split the `price` of a new device into its own cost and a charge on each of its attempts.

    A device that is held back is priced like one that backs off. Either is in the backlog, and
    holding devices back only to spare them the backoff would lose throughput.
    """
    charge = max(price - state.own_cost[0], 0.0) / state.attempts[0]
    slots_left = system.lifetime - max(age, 1.0)
    expiry_risk = _unserved_prob(state, system, slots_left)
    for stage in range(system.stages):
        price = system.retry_slots - 1 + state.own_cost[stage] + charge * state.attempts[stage]
        if system.lifetime < math.inf:
            price += expiry_risk * max(system.drop_penalty - price, 0.0)
            price = min(price, system.drop_penalty + slots_left)
        prices.by_stage[stage] = price


@inline
def _unserved_prob(state: Record, system: Record, slots: float) -> float:
    """That a waiting device does not get through in so many slots."""
    return float((1 - (1 - state.failure_prob) / system.retry_slots) ** slots)


@kernel
def price_of_waiting(prices: Record, system: Record, belief: Record) -> float:
    """What the devices of `belief` will cost from now on."""
    cost = prices.curvature / 2 * ((belief.waiting - prices.waiting) ** 2 + belief.waiting_variance)
    for stage in range(system.stages):
        cost += prices.by_stage[stage] * (belief.ready[stage] + belief.asleep[stage])
    if system.barring_slots:
        price = prices.barred
        if system.max_attempts < math.inf:  # a jam then also rids the cell of devices
            price = min(price, system.drop_penalty / 2)
        cost += price * jam_losses(system, belief, prices.capacity)
    return float(cost)
