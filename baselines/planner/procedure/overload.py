"""When an overloaded cell does best to hold no one back, and let devices run out of attempts.

A drop costs a fixed penalty, and a place in a long queue can cost more. The gain shows only after
all attempts of a device, which is beyond a forecast, so these rules compare steady states.
"""

import math

import numpy as np
from numpy.typing import NDArray

from mcra_gym.support.jit import Record, inline, kernel

from .belief import traffic_slots
from .steady import state_at_price, state_at_rate
from .system import longest_stay

# These were fitted on random systems.
_NOISE_LOSS = 0.2  # of the capacity under barring, for one channel and a decision at each retry
_FLUSH_EARLY = 0.6  # scales the square of the queue at which a flush begins
_OVERLOAD_SHARE = 0.5  # of `traffic_slots`, for which an overload is expected to go on
# The share of a queue's clearing time that dropping it is sure to save. The estimate is noisy and
# overshoots at the peak of a burst, and one slot in which it is too high would start a jam.
_SURE_SHARE = 0.4


@kernel
def is_barring_dearer(
    efficient: NDArray[np.void],
    unheld: NDArray[np.void],
    system: Record,
    prices: Record,
    belief: Record,
    inflow: float,
    stride: int,
) -> bool:
    """Whether barring the excess of `inflow` costs more than admitting it all."""
    best = state_at_price(efficient, prices.barred)
    # Barring cannot hold the load exactly at its best, least of all on few channels.
    loss = min(_NOISE_LOSS * math.sqrt(stride / system.retry_slots / system.channels), 0.3)
    cost = best.cost
    if math.isnan(system.known_rate) and belief.waiting < 2 * best.waiting:
        # A jam outlasts its cause, so the rest of the overload must also pay for starting one.
        slots_left = _OVERLOAD_SHARE * traffic_slots(belief)
        cost -= _flush_loss(system, prices, longest_stay(system)) / slots_left
    return _is_dearer(cost, inflow - (1 - loss) * best.rate, prices.barred, unheld, inflow)


@kernel
def is_queueing_dearer(
    efficient: NDArray[np.void],
    unheld: NDArray[np.void],
    system: Record,
    prices: Record,
    rate: float,
    flush_slots: int,
) -> bool:
    """Whether to queue the excess of `rate` until it clears or is flushed costs more than p = 1."""
    drop_price = system.drop_penalty + flush_slots
    flush_price = drop_price + slots_between_flushes(system, prices, rate, flush_slots)
    wait = _SURE_SHARE * prices.clearing_slots
    price = min(flush_price, wait, system.drop_penalty + system.lifetime)
    best = state_at_price(efficient, min(price, drop_price))
    return _is_dearer(best.cost, rate - best.rate, price, unheld, rate)


@inline
def _is_dearer(
    cost: float, excess: float, price: float, unheld: NDArray[np.void], inflow: float
) -> bool:
    unheld_cost = inflow * state_at_rate(unheld, inflow).own_cost[0]
    return bool(excess > 0 and cost + price * excess > unheld_cost)


@kernel
def pays_to_flush(system: Record, prices: Record, belief: Record, flush_slots: int) -> bool:
    """Whether to announce p = 1 for `flush_slots`, in which the whole queue is dropped.

    Each flush loses the same deliveries, so in a lasting overload it pays to let the queue grow
    first. The best size is that of an economic order quantity.
    """
    removed = belief.waiting - belief.rate * flush_slots
    wait = _SURE_SHARE * prices.clearing_slots
    keeping_price = min(wait, system.drop_penalty + system.lifetime / 2)
    saving = removed * (keeping_price - system.drop_penalty - flush_slots)
    loss, excess = _flush_loss(system, prices, flush_slots), max(belief.rate - prices.capacity, 0.0)
    is_due = (removed + excess * flush_slots) ** 2 > _FLUSH_EARLY * 2 * loss * excess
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
