"""From what the base station announces to what is in force: its interval, delay and rounding."""

from mcra_gym.channel.state import ANNOUNCED, IN_FLIGHT, IN_FORCE, IS_LAW, PROPOSED, State
from mcra_gym.scenario.options import BARRING_FACTORS
from mcra_gym.slot.replica_law import Law
from mcra_gym.support.jit import Record, inline, kernel


@inline
def announce(
    state: State, rules: Record, lane: int, p: float, replicas: int, beyond_paper: bool
) -> None:
    """Write the announcement, and the (p, K) in force, to the lane's `seen` record."""
    seen = state.seen[lane]
    is_due = (
        not beyond_paper or rules.feedback_interval == 1 or seen.slot % rules.feedback_interval == 0
    )
    if is_due:
        if beyond_paper and rules.barring_factors:
            p = nearest_barring_factor(p)
        seen.announced_p, seen.announced_replicas = p, replicas
    p, replicas = seen.announced_p, seen.announced_replicas
    if beyond_paper and rules.feedback_delay > 0:
        oldest = state.in_flight[lane, seen.slot % rules.feedback_delay]
        p, replicas, oldest[0], oldest[1] = oldest[0], int(oldest[1]), p, replicas
    if beyond_paper and state.laws.shape[2] > 0:
        _announce_law(state.laws[lane], is_due, rules.feedback_delay, seen.slot)
    seen.p, seen.replicas = p, min(replicas, seen.channels)


@kernel
def nearest_barring_factor(p: float) -> float:
    nearest = 0.0
    for factor in BARRING_FACTORS:
        nearest = factor if abs(factor - p) < abs(nearest - p) else nearest
    return nearest


@kernel
def _announce_law(laws: Law, is_due: bool, delay: int, slot: int) -> None:
    """A law of K takes the same way as (p, K). A proposal holds for one slot."""
    for entry in range(laws.shape[1]):
        if is_due:
            laws[ANNOUNCED, entry] = laws[PROPOSED, entry]
        laws[IN_FORCE, entry] = laws[ANNOUNCED, entry]
        if delay > 0:
            oldest = IN_FLIGHT + slot % delay
            laws[IN_FORCE, entry], laws[oldest, entry] = laws[oldest, entry], laws[ANNOUNCED, entry]
    laws[PROPOSED, IS_LAW] = 0


@inline
def has_law_in_force(state: State, lane: int) -> bool:
    return bool(state.laws.shape[2] > 0 and state.laws[lane, IN_FORCE, IS_LAW])
