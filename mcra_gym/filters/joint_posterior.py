"""The joint posterior of the arrival rate and the backlog: `belief[rate, backlog]`.

A known rate is a grid of one. Entries from the lane's `size` on count as zero.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcra_gym.filters.distributions import (
    Array,
    add_scaled,
    add_trial,
    assign,
    convolve,
    fill,
    first_moment,
    mass,
    normal_law,
    poisson_law,
    reach,
)
from mcra_gym.filters.occupancy import Occupancy, span_of
from mcra_gym.filters.posterior import (
    NEGLIGIBLE,
    UNEXPLAINED,
    backlog_after,
    likelihood_by_senders,
    thin_likelihood,
)
from mcra_gym.filters.tracking import ERROR_GRID, update_error_belief
from mcra_gym.slot.sampling import counts_class
from mcra_gym.support.jit import Record, inline, kernel

Laws = NDArray[np.float32]  # [n, `counts_class`, N_s]; the last n stands for all larger ones

_RATES = 24
_DRIFT_PROB = 0.01  # that a hidden rate moves to a given neighbour on the grid
_PRIOR_SLOTS = 300  # the prior of a jump counts as much as this many slots of experience


class Rates(NamedTuple):
    values: Array  # arrivals in a slot
    prior: Array
    laws: Array  # [rate, arrivals]
    jump_prob: float  # that a hidden rate takes a new value in a slot


def rate_grid(known: float | None, capacity: float, states: int, jump_prob: float) -> Rates:
    """Equal steps in the square root are equally easy to tell apart by Poisson counts."""
    utilizations = 2 * ((np.arange(_RATES) + 0.5) / _RATES) ** 2
    values = utilizations * capacity if known is None else np.array([known])
    prior = np.where(utilizations < 1, 1, 0.1)[: len(values)]
    laws = np.zeros((len(values), states))
    longest = max(
        poisson_law(rate, NEGLIGIBLE, law) for rate, law in zip(values, laws, strict=True)
    )
    return Rates(values, prior / prior.sum(), laws[:, :longest].copy(), jump_prob)


@inline
def observe(
    belief: Array,
    size: int,
    rates: Rates,
    table: Occupancy,
    heard: Laws,
    tracker: Record,
    seen: Record,
    work: Array,
) -> int:
    """Take in a slot, and return the new size, or 0 if the belief cannot explain the slot."""
    grown = min(size + rates.laws.shape[1] - 1, belief.shape[1])
    if tracker.errors_as_collisions and math.isnan(seen.error_prob) and not table.is_sampled:
        _learn_error_prob(belief, size, grown, rates, table, tracker, seen, work)
    by_senders = work[0, :grown]
    likelihood_by_senders(table, tracker, seen, by_senders)
    if len(heard) > 0:
        _weigh_by_heard(heard, seen, by_senders)
    likelihood = by_senders[: thin_likelihood(by_senders, seen.p, work[1:])]
    grown, active, total = len(likelihood), work[2, : len(likelihood)], 0.0
    if grown <= seen.delivered:
        return 0
    for row in range(len(belief)):
        if size < rates.laws.shape[1]:  # the shorter law makes the outer loop
            convolve(rates.laws[row], belief[row, :size], 0.0, active)
        else:
            convolve(belief[row, :size], rates.laws[row], NEGLIGIBLE, active)
        backlog, loss = belief[row, :grown], tracker.feedback_loss
        total += backlog_after(active, likelihood, seen.delivered, loss, backlog, work[3])
    if total < UNEXPLAINED:
        return 0
    size = 1
    for row in range(len(belief)):
        assign(belief[row, :grown], 1 / total, belief[row])
        size = max(size, reach(belief[row, :grown], NEGLIGIBLE))
    return size


@kernel
def _weigh_by_heard(heard: Laws, seen: Record, by_senders: Array) -> None:
    """Under other physics, N_s tells much of the transmitters even once the counts are known."""
    counts = counts_class(seen.single, seen.single + seen.collided, int(math.sqrt(heard.shape[1])))
    delivered = min(seen.delivered, heard.shape[2] - 1)
    for senders in range(len(by_senders)):
        law = heard[min(senders, len(heard) - 1), counts]
        by_senders[senders] *= (law[delivered] + 1e-6) / (mass(law) + 1e-5)


@kernel
def _learn_error_prob(
    belief: Array,
    size: int,
    grown: int,
    rates: Rates,
    table: Occupancy,
    tracker: Record,
    seen: Record,
    work: Array,
) -> None:
    """Learn γ where errors look like collisions, from how many of those there are."""
    active, senders, evidence = work[0, :grown], work[1, :grown], work[2, : len(ERROR_GRID)]
    fill(active, 0.0)
    for row in range(len(belief)):
        convolve(belief[row, :size], rates.laws[row], NEGLIGIBLE, senders)
        add_scaled(active, 1.0, senders)
    fill(senders, 0.0)
    for count in range(grown - 1, -1, -1):
        add_trial(senders[: grown - count], seen.p)
        senders[0] += active[count]
    fill(evidence, 0.0)
    ways = 1.0
    for corrupted in range(seen.collided + 1):
        singles = seen.single + corrupted
        chances = table.chances[span_of(table, seen.replicas, seen.single + seen.collided, singles)]
        chance = 0.0
        for count in range(grown):
            chance += senders[count] * chances[min(count, len(chances) - 1)]
        for point in range(len(ERROR_GRID)):
            error_prob = ERROR_GRID[point]
            evidence[point] += (
                chance * ways * error_prob**corrupted * (1 - error_prob) ** seen.single
            )
        ways *= (singles + 1) / (corrupted + 1)
    update_error_belief(tracker, evidence)


@kernel
def expire(belief: Array, size: int, ages: Array, rate: float, work: Array) -> None:
    """Thin the backlog by the share of it that is expected to have reached its lifetime."""
    for age in range(len(ages) - 1, 0, -1):
        ages[age] = ages[age - 1]
    ages[0] = rate + 1e-9
    stay_prob, backlog = 1 - ages[-1] / mass(ages), 0.0
    for row in range(len(belief)):
        backlog += first_moment(belief[row, :size])
        thinned = work[0, :size]
        fill(thinned, 0.0)
        for count in range(size - 1, -1, -1):
            add_trial(thinned[: size - count], stay_prob)
            thinned[0] += belief[row, count]
        assign(belief[row, :size], 1.0, thinned)
    assign(ages, backlog / mass(ages), ages)


@kernel
def let_rate_move(belief: Array, size: int, rates: Rates, visits: Array, work: Array) -> None:
    """A hidden rate drifts, or jumps to one like those met before. `visits` counts their slots."""
    marginal, below, here = work[0, :size], work[1, :size], work[2, :size]
    fill(marginal, 0.0)
    for row in range(len(belief)):
        add_scaled(marginal, 1.0, belief[row, :size])
        visits[row] += mass(belief[row, :size])
    experience = mass(visits) + _PRIOR_SLOTS
    assign(below, 1.0, belief[0])
    for row in range(len(belief)):
        assign(here, 1.0, belief[row])
        above = belief[row + 1, :size] if row + 1 < len(belief) else here
        jump = rates.jump_prob * (visits[row] + _PRIOR_SLOTS * rates.prior[row]) / experience
        law = belief[row, :size]
        for backlog in range(size):
            law[backlog] = (
                (1 - rates.jump_prob - 2 * _DRIFT_PROB) * here[backlog]
                + _DRIFT_PROB * (below[backlog] + above[backlog])
                + jump * marginal[backlog]
            )
        below, here = here, below


@kernel
def assume_estimates(belief: Array, rates: Array, tracker: Record) -> int:
    """Start again from the normal approximation of the running estimates, and return the size."""
    backlog = min(tracker.backlog, belief.shape[1] - 1)
    variance = max(tracker.active_variance - tracker.arrival_rate, 0.0) + 1
    size = min(int(backlog + 7 * math.sqrt(variance)) + 1, belief.shape[1])
    total = 0.0
    for row in range(len(belief)):
        spread = tracker.rate_variance + 0.01 * rates[row] ** 2 + 1e-6
        weight = math.exp(-((rates[row] - tracker.arrival_rate) ** 2) / (2 * spread)) + 1e-6
        normal_law(backlog, variance, belief[row, :size])
        assign(belief[row, :size], weight, belief[row])
        total += weight
    for row in range(len(belief)):
        assign(belief[row, :size], 1 / total, belief[row])
    return size
