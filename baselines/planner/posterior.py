"""The joint posterior of the arrival rate and the backlog: `belief[rate, backlog]`.

A known rate is a grid of one. Entries from the lane's `size` on count as zero.
"""

import math
from typing import NamedTuple

import numpy as np

from mcra_gym.control.tracking import ERROR_GRID, update_error_belief
from mcra_gym.slot.laws import cell_of
from mcra_gym.support.jit import Record, inline, kernel

from .laws import (
    Array,
    add_scaled,
    add_trial,
    assign,
    binomial_law,
    convolve,
    fill,
    first_moment,
    mass,
    poisson_law,
    reach,
)
from .model import Laws, Occupancy, count_span

_RATES = 24
_DRIFT_PROB = 0.01  # that a hidden rate moves to a given neighbour on the grid
_PRIOR_SLOTS = 300  # the prior of a jump counts as much as this many slots of experience
_NEGLIGIBLE = 1e-11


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
        poisson_law(rate, _NEGLIGIBLE, law) for rate, law in zip(values, laws, strict=True)
    )
    return Rates(values, prior / prior.sum(), laws[:, :longest].copy(), jump_prob)


@kernel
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
    if tracker.errors_as_collisions and math.isnan(seen.error_prob):
        _learn_error_prob(belief, size, grown, rates, table, tracker, seen, work)
    likelihood, active, repeats = work[0, :grown], work[1], work[2, : seen.delivered + 1]
    _likelihood(table, heard, tracker, seen, likelihood, work[1:])
    grown = reach(likelihood, 1e-30)
    if grown <= seen.delivered:
        return 0
    binomial_law(seen.delivered, tracker.feedback_loss, repeats)
    total = 0.0
    for row in range(len(belief)):
        convolve(belief[row, :size], rates.laws[row], _NEGLIGIBLE, active[:grown])
        for count in range(grown):
            active[count] *= likelihood[count]
        convolve(active[seen.delivered : grown], repeats, _NEGLIGIBLE, belief[row, :grown])
        total += mass(belief[row, :grown])
    if total < 1e-13:
        return 0
    size = 1
    for row in range(len(belief)):
        assign(belief[row, :grown], 1 / total, belief[row])
        size = max(size, reach(belief[row, :grown], _NEGLIGIBLE))
    return size


@kernel
def _likelihood(
    table: Occupancy, heard: Laws, tracker: Record, seen: Record, out: Array, work: Array
) -> None:
    """The chance of the slot's counts for each number of active devices."""
    by_senders, busy = work[0, : len(out)], seen.single + seen.collided
    fill(by_senders, 0.0)
    false_collision_prob = tracker.error_prob if tracker.errors_as_collisions else 0.0
    weight = (1 - false_collision_prob) ** seen.single
    for corrupted in range(seen.collided + 1 if false_collision_prob > 0 else 1):
        start, stop = count_span(table, seen.replicas, busy, seen.single + corrupted)
        chances = table.chances[start:stop]
        add_scaled(by_senders, weight, chances)
        if corrupted == 0:
            fill(by_senders[len(chances) :], weight * chances[-1])
        weight *= false_collision_prob * (seen.single + corrupted + 1) / (corrupted + 1)
    # With cancellation N_s tells much of n, even once the counts are known.
    cell = cell_of(seen.single, busy, int(math.sqrt(heard.shape[1])))
    for senders in range(len(by_senders) if len(heard) > 0 else 0):
        law = heard[min(senders, len(heard) - 1), cell]
        by_senders[senders] *= (law[seen.delivered] + 1e-6) / (mass(law) + 1e-5)
    if seen.p >= 1:
        assign(out, 1.0, by_senders)
        return
    # After N rounds, the first entry is the mean over Binomial(N, p) transmitters.
    p, spare, last = seen.p, work[1], reach(by_senders, 1e-30)
    for active in range(len(out)):
        out[active] = by_senders[0]
        size = min(last, len(out) - active - 1)
        assign(spare[:size], p, by_senders[1:])
        for senders in range(size):
            by_senders[senders] = (1 - p) * by_senders[senders] + spare[senders]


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
        convolve(belief[row, :size], rates.laws[row], _NEGLIGIBLE, senders)
        add_scaled(active, 1.0, senders)
    fill(senders, 0.0)
    for count in range(grown - 1, -1, -1):
        add_trial(senders[: grown - count], seen.p)
        senders[0] += active[count]
    fill(evidence, 0.0)
    ways = 1.0
    for corrupted in range(seen.collided + 1):
        singles = seen.single + corrupted
        start, stop = count_span(table, seen.replicas, seen.single + seen.collided, singles)
        chances, chance = table.chances[start:stop], 0.0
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
        weight = _bell(rates[row] - tracker.arrival_rate, spread) + 1e-6
        for count in range(size):
            belief[row, count] = weight * _bell(count - backlog, variance)
            total += belief[row, count]
    for row in range(len(belief)):
        assign(belief[row, :size], 1 / total, belief[row])
    return size


@inline
def _bell(distance: float, variance: float) -> float:
    return math.exp(-(distance**2) / (2 * variance))
