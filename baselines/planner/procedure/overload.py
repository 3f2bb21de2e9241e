"""When an overloaded cell does best to hold no one back, and let devices run out of attempts.

A drop costs a fixed penalty, and a place in a long queue can cost more. The gain shows only after
all attempts of a device, which is beyond a forecast, so these rules compare steady states.
"""

import math

import numpy as np
from numpy.typing import NDArray

from mcra_gym.filters.procedure import constants
from mcra_gym.filters.procedure.belief import traffic_slots
from mcra_gym.filters.procedure.system import longest_stay
from mcra_gym.support.jit import Record, inline, kernel

from .steady import state_at_price, state_at_rate


@kernel
def is_barring_dearer(
    efficient: NDArray[np.void],
    uncontrolled: NDArray[np.void],
    system: Record,
    prices: Record,
    belief: Record,
    inflow: float,
    stride: int,
) -> bool:
    """Whether barring the excess of `inflow` costs more than admitting it all."""
    best = state_at_price(efficient, prices.barred)
    # Barring cannot hold the load exactly at its best, least of all on few channels.
    loss = min(
        constants.NOISE_LOSS * math.sqrt(stride / system.retry_slots / system.channels),
        constants.MOST_NOISE_LOSS,
    )
    cost = best.cost
    if math.isnan(system.known_rate) and belief.waiting < 2 * best.waiting:
        # A jam outlasts its cause, so the rest of the overload must also pay for starting one.
        slots_left = constants.OVERLOAD_SHARE * traffic_slots(belief)
        cost -= _flush_loss(system, prices, longest_stay(system)) / slots_left
    excess = inflow - (1 - loss) * best.rate
    uncontrolled_cost = inflow * state_at_rate(uncontrolled, inflow).own_cost[0]
    return bool(excess > 0 and cost + prices.barred * excess > uncontrolled_cost)


@kernel
def pays_to_flush(system: Record, prices: Record, belief: Record, flush_slots: int) -> bool:
    """Whether to announce p = 1 for `flush_slots`, in which the whole queue is dropped.

    Each flush loses the same deliveries, so in a lasting overload it pays to let the queue grow
    first. The best size is that of an economic order quantity.
    """
    removed = belief.waiting - belief.rate * flush_slots
    wait = constants.SURE_SHARE * prices.clearing_slots
    keeping_price = min(wait, system.drop_penalty + system.lifetime / 2)
    saving = removed * (keeping_price - system.drop_penalty - flush_slots)
    loss, excess = _flush_loss(system, prices, flush_slots), max(belief.rate - prices.capacity, 0.0)
    is_due = (removed + excess * flush_slots) ** 2 > constants.FLUSH_EARLY * 2 * loss * excess
    return bool(removed > 0 and saving > loss and is_due)


@inline
def slots_between_flushes(system: Record, prices: Record, rate: float, flush_slots: float) -> float:
    """In a lasting overload at this `rate`."""
    excess = max(rate - prices.capacity, 1e-9)
    return math.sqrt(2 * _flush_loss(system, prices, flush_slots) / excess)


@inline
def _flush_loss(system: Record, prices: Record, flush_slots: float) -> float:
    """The cost of the deliveries that a flush prevents."""
    return float(system.drop_penalty * prices.capacity * flush_slots)
