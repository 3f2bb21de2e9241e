"""How the counts of a slot correct the belief.

The number of transmitters gets its posterior from a prior on whole numbers and the likelihood of
the counts. All other unknowns follow by regression on it, as in a Kalman filter.
"""

import math

import numpy as np
from numpy.typing import NDArray

from mcra_gym.filters.procedure import constants
from mcra_gym.filters.procedure.belief import begin_slot, drift, end_slot, inflow_scale
from mcra_gym.filters.procedure.contention import TINY, contend
from mcra_gym.support.jit import Record, inline, kernel

Array = NDArray[np.float64]


def new_work(channels: int) -> Array:
    """Room for a law of the transmitters, up to where no channel is ever free."""
    return np.zeros(20 * channels + 100)


@kernel
def observe(
    belief: Record, slot: Record, system: Record, returning: float, seen: Record, work: Array
) -> float:
    """Move `belief` through the slot that was seen. Returns the log probability of its counts."""
    begin_slot(belief, slot, system, returning, seen.p, seen.replicas)
    contend(slot, system)
    senders, variance, log_evidence = _posterior(slot, system, seen, work)
    error = (senders - slot.new - slot.old) / math.sqrt(slot.variance + 0.25)
    _regress(belief, slot, system, senders, variance)
    _note_deliveries(slot, system, seen.delivered)
    end_slot(belief, slot, system)
    drift(belief, system, returning)
    _widen_if_surprised(belief, system, returning, error)
    return log_evidence


@kernel
def _posterior(
    slot: Record, system: Record, seen: Record, work: Array
) -> tuple[float, float, float]:
    """The mean and variance of the number of transmitters, and the log evidence."""
    mean, spread = slot.new + slot.old, math.sqrt(slot.variance)
    # The channels whose number of replicas the counts do not tell.
    unclear = seen.idle if system.collisions_as_idle else seen.collided
    if unclear == system.channels and (mean - 2 * spread) * slot.replicas > 8 * system.channels:
        return mean, slot.variance, 0.0  # a jam that was expected tells nothing of its size
    replicas_seen = seen.single + seen.collided * (1 if system.errors_as_collisions else 2)
    fewest = max(math.ceil(replicas_seen / slot.replicas), seen.delivered)
    if seen.collided > 0 and not system.errors_as_collisions:
        fewest = max(fewest, 2)
    fewest = min(fewest, len(work) - 1)  # a receiver may deliver more than there is room for
    prior = work[: int(min(max(mean + 7 * spread, 1.5 * fewest) + 5, len(work)))]
    _prior(slot, prior)

    intact_prob = _intact_prob(slot, system)
    # Where both the prior and the likelihood are wide, every second or third point will do.
    stride = 1 + int(math.sqrt(min(mean, slot.variance, unclear)) / 2.5)
    total = first = second = largest = 0.0
    for senders in range(fewest, len(prior) if unclear > 0 else fewest + 1, stride):
        log_likelihood = _log_likelihood(system, seen, senders * slot.replicas, intact_prob)
        weight = (prior[senders] + constants.LEAST_PRIOR) * math.exp(max(log_likelihood, -600.0))
        total, largest = total + weight, max(largest, weight)
        first, second = first + weight * senders, second + weight * senders**2
        if weight < 1e-4 * largest and (senders > mean or not system.collisions_as_idle):
            break
    mean = first / total
    return mean, max(second / total - mean**2, 0.0), math.log(total * stride)


@inline
def _prior(slot: Record, law: Array) -> None:
    """The law of the transmitters: a binomial for devices that are known of, plus the rest."""
    excess = slot.old * slot.old_dispersion
    trials, chance = 0, 0.0
    if excess < -1e-6:
        trials = max(int(slot.old / -slot.old_dispersion), 1)
        if (
            trials > constants.MOST_TRIALS
        ):  # the same variance from fewer devices that are surer to transmit
            trials = max(constants.MOST_TRIALS, int(-excess))
        chance = min(math.sqrt(-excess / trials), 1.0)
    rest = max(slot.new + slot.old - trials * chance, TINY)
    dispersion = (slot.new * slot.new_dispersion + max(excess, 0.0)) / rest

    # From the mode outwards, so that nothing underflows where it counts.
    mode = int(min(max(rest - dispersion, 0.0), len(law) - 1))
    law[mode] = total = 1.0
    for count in range(mode + 1, len(law)):
        law[count] = law[count - 1] * (rest + dispersion * (count - 1)) / ((1 + dispersion) * count)
        total += law[count]
    for count in range(mode, 0, -1):
        law[count - 1] = law[count] * (1 + dispersion) * count / (rest + dispersion * (count - 1))
        total += law[count - 1]
    for count in range(len(law)):
        law[count] /= total
    for _ in range(min(trials, len(law))):
        below = 0.0
        for count in range(len(law)):
            law[count], below = law[count] + chance * (below - law[count]), law[count]


@inline
def _intact_prob(slot: Record, system: Record) -> float:
    """That a replica which is alone on its channel is counted as single."""
    if not system.errors_as_collisions:
        return 1.0
    error_prob, corrupted = system.error_prob, slot.new * system.error_prob
    for stage in range(system.stages):
        corrupted += slot.old_by_stage[stage] * error_prob
        error_prob *= system.error_prob if system.power_ramping else 1.0
    return float(1 - corrupted / (slot.new + slot.old))


@inline
def _log_likelihood(system: Record, seen: Record, sent: int, intact_prob: float) -> float:
    """Of the counts, if `sent` replicas fell on the channels independently.

    Under Poisson traffic of that mean the channels are independent, which gives the chance of the
    counts. Bayes' rule then conditions on the total. That needs the law of the replicas in the
    unclear channels, for which a scaled Poisson law with their mean and variance stands.
    """
    load = max(sent, 1e-9) / system.channels
    idle = math.exp(-load)
    single = load * idle * intact_prob
    unclear, unclear_prob, least = seen.idle, 1 - single, 0
    log_chance = seen.single * math.log(single + 1e-300) + 0.5 * math.log(2 * math.pi * sent + 1)
    if not system.collisions_as_idle:
        unclear, unclear_prob = seen.collided, unclear_prob - idle
        least = 1 if system.errors_as_collisions else 2
        log_chance -= seen.idle * load
    if unclear == 0:
        return float(log_chance)
    mean = (load - single) / unclear_prob
    variance = (load + load**2 - single) / unclear_prob - mean**2
    scale = max(variance / max(mean - least, TINY), 1.0)
    expected = max(unclear * (mean - least) / scale, TINY)
    found = (sent - seen.single - least * unclear) / scale
    log_chance += found * math.log(expected) - expected - math.lgamma(found + 1) - math.log(scale)
    return float(log_chance + unclear * math.log(unclear_prob))


@inline
def _regress(belief: Record, slot: Record, system: Record, senders: float, variance: float) -> None:
    """Give the transmitters this mean and variance, and move the other unknowns along."""
    prior_variance = slot.variance + 1e-3
    step = (senders - slot.new - slot.old) / prior_variance
    # The share of the variance that is left. Counts that fit two readings can make it grow.
    kept = min((variance + 1e-3) / prior_variance, 2.0)

    silent_before = max(belief.waiting - slot.new - slot.old, 0.0)
    silent = max(silent_before + step * (slot.with_waiting - slot.variance), 0.1 * silent_before)
    factor = min(silent / (silent_before + TINY), 1e6)
    for stage in range(system.stages):
        belief.ready[stage] *= factor
        belief.asleep[stage] *= factor
    new = min(max(slot.new + step * slot.with_new, 0.0), senders)
    old = senders - new if slot.old > 1e-6 else 0.0
    for stage in range(system.stages):
        slot.old_by_stage[stage] *= old / slot.old
    belief.arrivals = (belief.arrivals - slot.new) * factor + senders - old
    slot.new, slot.old = senders - old + TINY, old
    belief.waiting = silent_before * factor + senders
    belief.rate += step * slot.with_rate
    belief.trend += step * slot.with_trend
    _narrow(belief, slot, kept, (1 - kept) / prior_variance)


@inline
def _narrow(belief: Record, slot: Record, kept: float, shrink: float) -> None:
    """Take out of each covariance what the transmitters explain."""
    belief.waiting_variance -= shrink * slot.with_waiting**2
    belief.waiting_with_rate -= shrink * slot.with_waiting * slot.with_rate
    belief.waiting_with_trend -= shrink * slot.with_waiting * slot.with_trend
    belief.rate_variance = max(belief.rate_variance - shrink * slot.with_rate**2, 0.0)
    belief.trend_variance = max(belief.trend_variance - shrink * slot.with_trend**2, 0.0)
    limit = math.sqrt(belief.rate_variance * belief.trend_variance)
    belief.rate_with_trend -= shrink * slot.with_rate * slot.with_trend
    belief.rate_with_trend = min(max(belief.rate_with_trend, -limit), limit)
    slot.variance *= kept
    slot.with_waiting *= kept
    slot.with_rate *= kept
    slot.with_trend *= kept


@inline
def _note_deliveries(slot: Record, system: Record, delivered: int) -> None:
    """Scale the transmitters' chances, so that as many leave as were seen to."""
    slot.leavers, slot.slope = delivered * (1 - system.feedback_loss), 0.0
    slot.residual = slot.leavers * system.feedback_loss
    senders, expected = slot.new + slot.old, slot.new * slot.new_leave_prob
    for stage in range(system.stages):
        expected += slot.old_by_stage[stage] * slot.leave_probs[stage]
    # Whichever of success and failure was rarer than expected is scaled, so chances stay in [0, 1].
    pivot, factor = 0.0, slot.leavers / expected
    if factor > 1:
        pivot, factor = 1.0, max(senders - slot.leavers, 0.0) / max(senders - expected, TINY)
    slot.new_leave_prob = pivot + factor * (slot.new_leave_prob - pivot)
    for stage in range(system.stages):
        slot.leave_probs[stage] = pivot + factor * (slot.leave_probs[stage] - pivot)


@inline
def _widen_if_surprised(belief: Record, system: Record, returning: float, error: float) -> None:
    """A run of errors of one sign means that the belief is far off. A wider one moves faster."""
    belief.surprise += constants.SURPRISE_WEIGHT * (min(max(error, -3.0), 3.0) - belief.surprise)
    if abs(belief.surprise) > constants.SURPRISE_LIMIT:
        belief.waiting_variance = max(
            belief.waiting_variance, (constants.SURPRISED_WAITING_SPREAD * belief.waiting) ** 2
        )
        if math.isnan(system.known_rate):
            spread = constants.SURPRISED_RATE_SPREAD * inflow_scale(belief, system, returning)
            belief.rate_variance = max(belief.rate_variance, spread**2)
