"""The exact filter for the number of devices, which Bayes and Planner share.

A slot takes the law of the active devices, weighs it by the counts, and removes those that left.
"""

from mcra_gym.filters.distributions import (
    Array,
    add_scaled,
    assign,
    binomial_law,
    convolve,
    fill,
    mass,
    reach,
)
from mcra_gym.filters.occupancy import Occupancy, span_of
from mcra_gym.support.jit import Record, inline

NEGLIGIBLE = 1e-11
UNEXPLAINED = 1e-13  # a slot that is less likely than this shows that the belief is wrong


@inline
def likelihood_by_senders(table: Occupancy, tracker: Record, seen: Record, out: Array) -> None:
    """The chance of the slot's counts under 0, 1, … transmitters."""
    busy = seen.single + seen.collided
    is_confused = tracker.errors_as_collisions and not table.is_sampled
    false_collision_prob = tracker.error_prob if is_confused else 0.0
    weight = (1 - false_collision_prob) ** seen.single if is_confused else 1.0
    chances = table.chances[span_of(table, seen.replicas, busy, seen.single)]
    known = min(len(chances), len(out))
    assign(out[:known], weight, chances)
    fill(out[known:], weight * chances[-1])
    for corrupted in range(1, seen.collided + 1 if false_collision_prob > 0 else 0):
        weight *= false_collision_prob * (seen.single + corrupted) / corrupted
        add_scaled(
            out, weight, table.chances[span_of(table, seen.replicas, busy, seen.single + corrupted)]
        )


@inline
def thin_likelihood(likelihood: Array, p: float, work: Array) -> int:
    """Turn it into the chance under 0, 1, … active devices. Returns where that falls to nothing."""
    last = reach(likelihood, 1e-30)
    if p >= 1:
        return last
    # After N rounds, the first entry is the mean over Binomial(N, p) transmitters.
    means, spare = work[0], work[1]
    assign(means[: len(likelihood)], 1.0, likelihood)
    for active in range(len(likelihood)):
        likelihood[active] = means[0]
        size = min(last, len(likelihood) - active - 1)
        assign(spare[:size], p, means[1:])
        for senders in range(size):
            means[senders] = (1 - p) * means[senders] + spare[senders]
    return reach(likelihood, 1e-30)


@inline
def backlog_after(
    active: Array, likelihood: Array, heard: int, feedback_loss: float, out: Array, spare: Array
) -> float:
    """Write the law of the backlog, still to be scaled, and return its mass. It uses up `active`.

    Of those heard, some miss their acknowledgement and stay. `out` is as long as `likelihood`.
    """
    for count in range(heard, len(out)):
        active[count] *= likelihood[count]
    if feedback_loss > 0:
        binomial_law(heard, feedback_loss, spare[: heard + 1])
        convolve(active[heard : len(out)], spare[: heard + 1], NEGLIGIBLE, out)
    else:
        assign(out[: len(out) - heard], 1.0, active[heard:])
        fill(out[len(out) - heard :], 0.0)
    return mass(out)
