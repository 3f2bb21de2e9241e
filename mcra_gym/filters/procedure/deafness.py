"""A second belief for a base station to which collisions look idle.

The number of single channels rises with the load and then falls, so each count fits a light load
and a heavy one. The second belief takes the reading that the first does not. If it explains the
following slots much better, the two change places.
"""

import math

import numpy as np
from numpy.typing import NDArray

from mcra_gym.filters.procedure import constants
from mcra_gym.filters.procedure.contention import replica_load
from mcra_gym.filters.procedure.filtering import Array, observe
from mcra_gym.support.jit import Record, inline, kernel

MAIN, OTHER, _SPARE = range(3)
BELIEFS = 3


@kernel
def observe_both(
    beliefs: NDArray[np.void],
    log_odds: float,
    slot: Record,
    system: Record,
    returning: float,
    seen: Record,
    work: Array,
) -> float:
    """Move both beliefs through the slot that was seen, and return the new `log_odds`."""
    log_odds -= observe(beliefs[MAIN], slot, system, returning, seen, work)
    load = replica_load(slot, system)
    log_odds += observe(beliefs[OTHER], slot, system, returning, seen, work)
    is_alike = abs(replica_load(slot, system) - load) < 0.2 * load
    if seen.slot == 1 or log_odds < constants.LEAST_LOG_ODDS or is_alike:
        beliefs[OTHER] = beliefs[MAIN]
        _mirror(beliefs[OTHER], system, load, returning, _size_to_try(system, seen))
        return constants.FIRST_LOG_ODDS
    if log_odds > 0:
        beliefs[_SPARE] = beliefs[MAIN]
        beliefs[MAIN] = beliefs[OTHER]
        beliefs[OTHER] = beliefs[_SPARE]
    return -abs(log_odds)


@inline
def _size_to_try(system: Record, seen: Record) -> float:
    """Silence fits a jam of any size, and at a low p also an empty cell. Each is tried in turn."""
    if seen.single > 0 or system.barring_slots:
        return 1.0
    if seen.p < 0.5:
        return 0.0 if seen.slot % 3 else 1.0
    return float(3.0 ** (seen.slot % 7))


@inline
def _mirror(belief: Record, system: Record, load: float, returning: float, size: float) -> None:
    """Move `belief` from `load` to about the other load at which as many channels are single.

    Its devices are then multiplied by `size`.
    """
    if load < 1:
        other = min(max(1 - 1.5 * math.log(load), 1.6), 6.0)
        belief.rate = max(belief.rate, belief.peak_rate)  # a jam may have passed for less traffic
    else:
        other = min(load * math.exp(1 - load) / 2, 0.6)
    fewest = 0.02 * system.channels * system.retry_slots
    count = size * other / max(load, 0.02) * max(belief.waiting, fewest)
    # One device is added before scaling, so that an empty cell can be scaled too.
    belief.ready[0] += 1 / system.retry_slots
    belief.asleep[0] += 1 - 1 / system.retry_slots
    for stage in range(system.stages):
        belief.ready[stage] *= count / (belief.waiting + 1)
        belief.asleep[stage] *= count / (belief.waiting + 1)
    belief.waiting, belief.waiting_variance = count, count + (0.3 * count) ** 2
    belief.waiting_with_rate = belief.waiting_with_trend = belief.surprise = 0.0
    if math.isnan(system.known_rate):
        belief.trend = max(belief.trend, 0.0)
        belief.rate_variance += (0.2 * (belief.rate + returning)) ** 2
    else:
        belief.rate = system.known_rate
