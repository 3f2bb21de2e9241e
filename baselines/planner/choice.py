"""The decision: forecast the backlog to the slot where it applies, and take the least regret."""

import math

from mcra_gym.control.announcement import Queue, under_way
from mcra_gym.filters.distributions import Array, add_scaled, fill, first_moment, mass, poisson_law
from mcra_gym.support.jit import Record, inline, kernel

from .model import Model, nearest_action, play_slot, prepare_departures
from .values import drain_rate, prepare_regrets

# A rate less likely than this is left out of the plan. Its large regrets would otherwise make every
# quiet slot too cautious.
_CREDIBLE = 0.01
_CROWD_CANDIDATES = 16


@inline
def planned_action(
    model: Model,
    rule: Record,
    level: int,
    rates: Array,
    belief: Array,
    size: int,
    visits: Array,
    queue: Queue,
    slot: int,
    work: Array,
) -> int:
    """The action with the least expected regret over up to three futures.

    They are that the rate lies below its mean, that it lies above, and that it jumps higher.
    """
    if not model.has_departures[level]:
        prepare_departures(model, level)
    regrets, weights, law = work[0, : len(model.controls)], work[1], work[2, : belief.shape[1]]
    mean_rate = 0.0
    for row in range(len(rates)):
        weights[row] = mass(belief[row, :size])
        mean_rate += weights[row] * rates[row]
    fill(regrets, 0.0)
    for future in range(3 if len(rates) > 1 else 1):
        fill(law[:size], 0.0)
        weight = rate = 0.0
        if future < 2:
            for row in range(len(rates)):
                is_above = len(rates) > 1 and rates[row] > mean_rate
                if weights[row] > _CREDIBLE and is_above == future:
                    add_scaled(law, 1.0, belief[row, :size])
                    weight, rate = weight + weights[row], rate + weights[row] * rates[row]
            stake = weight
        else:
            experience = mass(visits) + 1
            for row in range(len(rates)):
                add_scaled(law, 1.0, belief[row, :size])
                if rates[row] > 1.2 * mean_rate and visits[row] > _CREDIBLE * experience:
                    share = visits[row] / experience
                    weight, rate = weight + share, rate + share * rates[row]
            stake = weight * rule.jump_prob * rule.exposure
        if stake > 0:
            rate /= weight
            length = _forecast(model, level, rate, queue, slot, law, size, work[3:])
            _add_regrets(model, rule, level, rates, rate, stake, law[:length], regrets)
    best = 0
    for action in range(1, len(regrets)):
        best = action if regrets[action] < regrets[best] else best
    return best


@inline
def _forecast(
    model: Model,
    level: int,
    rate: float,
    queue: Queue,
    slot: int,
    law: Array,
    size: int,
    work: Array,
) -> int:
    """Move `law[:size]` through the announcements under way, and return its new size."""
    total = mass(law[:size])
    for backlog in range(size):
        law[backlog] /= total
    return _play_queue(model, level, rate, queue, slot, law, size, work) if len(queue) else size


@kernel
def _play_queue(
    model: Model,
    level: int,
    rate: float,
    queue: Queue,
    slot: int,
    law: Array,
    size: int,
    work: Array,
) -> int:
    arrivals = work[0, : poisson_law(rate, 1e-7, work[0, : len(law)])]
    for ahead in range(len(queue)):
        action = nearest_action(model.controls, under_way(queue, slot, ahead))
        size = play_slot(model, level, action, arrivals, law, size, work[1])
    escaped = 1 - mass(law[:size])
    if escaped > 1e-3:  # past the grid, which its last backlog stands for
        fill(law[size:], 0.0)
        law[-1], size = law[-1] + escaped, len(law)
    return size


@inline
def _add_regrets(
    model: Model,
    rule: Record,
    level: int,
    rates: Array,
    rate: float,
    stake: float,
    law: Array,
    regrets: Array,
) -> None:
    """Add each action's mean regret under `law`, between the tables of the two nearest rates."""
    upper = 0
    while upper < len(rates) - 1 and rates[upper] < rate:
        upper += 1
    share = (rate - rates[upper - 1]) / (rates[upper] - rates[upper - 1]) if upper > 0 else 1.0
    for row, weight in ((upper, stake * share), (upper - 1, stake * (1 - share))):
        if weight > 0:
            if not model.has_regrets[level, row]:
                prepare_regrets(model, rule, level, row, rates[row])
            for backlog in range(len(law)):
                if law[backlog] > 1e-9:
                    add_scaled(regrets, weight * law[backlog], model.regrets[level, row, backlog])


@inline
def mean_backlog(belief: Array, size: int) -> float:
    total = 0.0
    for row in range(len(belief)):
        total += first_moment(belief[row, :size])
    return total


@inline
def fluid_slot(tracker: Record, channels: int, backlog: float, p: float, replicas: float) -> float:
    """The backlog after a slot, if devices were a fluid."""
    active = backlog + tracker.arrival_rate
    replicas = min(replicas, channels)
    intact = (1 - tracker.error_prob) * math.exp(-replicas * active * p / channels)
    heard = intact if replicas == 1 else 1 - (1 - intact) ** replicas
    return float(active * (1 - p * heard * (1 - tracker.feedback_loss)))


@kernel
def crowd_p(tracker: Record, channels: int, backlog: float, hold: int) -> float:
    """The p that drains a fluid crowd best, when it stays in force for `hold` slots."""
    rate, active = tracker.arrival_rate, backlog + tracker.arrival_rate
    capacity = channels * (1 - tracker.error_prob) * (1 - tracker.feedback_loss) / math.e
    fewest = max(active + min(rate - capacity, 0.0) * (hold - 1), active / 2, channels)
    most = max(active + max(rate - capacity, 0.0) * (hold - 1), channels)
    best, least = channels / most, math.inf
    for step in range(_CROWD_CANDIDATES if most > fewest else 0):
        p = channels / most * (most / fewest) ** (step / (_CROWD_CANDIDATES - 1))
        left, cost = backlog, 0.0
        for _ in range(hold):
            left = fluid_slot(tracker, channels, left, p, 1.0)
            cost += left
        cost += left**2 / (2 * drain_rate(capacity, rate))
        if cost < least:
            best, least = p, cost
    return float(best)
