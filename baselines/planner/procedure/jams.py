"""What a jam of admitted devices costs under barring, where p no longer holds them back.

A jam ends only as its devices get through or are dropped, and without drops its length grows
exponentially with their number. So rare events count, which a mean and a variance do not show.
Losses here are deliveries that the cell could have made meanwhile.
"""

import math

from mcra_gym.filters.procedure import constants
from mcra_gym.filters.procedure.contention import TINY
from mcra_gym.filters.procedure.system import longest_stay
from mcra_gym.support.jit import Record, inline, kernel

# The upper nodes of Gauss and Hermite's rule of nine points, for a standard normal, with weights.
_UPPER_TAIL = ((0.0, 0.406), (1.023, 0.244), (2.077, 0.0499), (3.205, 0.00279), (4.513, 2.23e-5))
_TAIL_WEIGHT = sum(weight for _, weight in _UPPER_TAIL)


@kernel
def jam_losses(system: Record, belief: Record, capacity: float) -> float:
    """Those expected from the waiting devices, if the square root of their number is normal."""
    root = math.sqrt(belief.waiting + TINY)
    spread, losses = math.sqrt(belief.waiting_variance) / (2 * root + 1), 0.0
    for deviations, weight in _UPPER_TAIL:
        losses += weight * _losses((root + deviations * spread) ** 2, system, capacity)
    return losses


@kernel
def runaway_losses(
    system: Record, slot: Record, rate_spread: float, capacity: float, slots: int
) -> float:
    """Those expected if chance starts a jam, and admissions go on as in `slot` for `slots` slots.

    Below capacity a cell has a stable load and, past the peak, an unstable one. It escapes over
    that as a birth-and-death process does, at a rate that falls exponentially with the barrier.
    """
    # Replicas move the peak of the throughput to fewer devices, and lower it.
    full, peak = _full(system) * slot.replicas**-0.7, capacity * slot.replicas**-0.3
    mild = _losses(2 * _full(system), system, capacity)  # up to here, `jam_losses` counts them
    losses = 0.0
    for deviations, weight in _UPPER_TAIL:
        admitted = slot.new + deviations * rate_spread
        margin = max(math.log(peak / admitted), 0.0)
        # Series in the margin, for a throughput of peak·load·exp(1 − load).
        barrier = full * margin**1.5 * (1.886 + 0.1 * margin)
        unstable_load = 1 + math.sqrt(2 * margin) + 2 * margin / 3
        escape_prob = min(0.1 * slots / system.retry_slots * math.exp(-barrier), 1.0)
        count = full * unstable_load + math.sqrt(full)
        for _ in range(constants.RUNAWAY_STEPS):
            served = peak * count / full * math.exp(1 - count / full)
            count += max(admitted - served, 0.0) * slots / constants.RUNAWAY_STEPS
        losses += weight * escape_prob * max(_losses(count, system, capacity) - mild, 0.0)
        if rate_spread == 0:  # then all nodes give the same
            return losses * _TAIL_WEIGHT / weight
    return losses


@inline
def _full(system: Record) -> float:
    """The admitted devices that give the most throughput."""
    return float(system.retry_slots * max(system.channels - 0.5, 0.5))


@inline
def _losses(count: float, system: Record, capacity: float) -> float:
    """Close to the integral of capacity / throughput − 1, over the devices above a full cell."""
    excess = count / _full(system) - 1
    if excess <= 0:
        return 0.0
    growth = (
        math.expm1(min(excess, constants.HIGHEST_EXCESS))
        * max(excess / constants.HIGHEST_EXCESS, 1.0) ** 3
    )
    lost = _full(system) * (growth - excess - excess**2 / 2)
    return float(min(lost, capacity * longest_stay(system) * excess) / (1 + excess))
