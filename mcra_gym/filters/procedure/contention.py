"""Who gets through a slot, when only the mean and variance of its transmitters are known.

A count with a given mean and variance is taken to be binomial, Poisson or negative binomial. Its
dispersion, variance / mean − 1, is then negative, zero or positive. The generating function of
such a count gives a transmitter's chance in closed form. It is exact for one known device, for a
known pair and for a Poisson crowd, which is what a fluid gets wrong when devices are few.
"""

import math

from mcra_gym.filters.procedure.system import BY_STAGE
from mcra_gym.support.jit import Record, inline, kernel, record_type

SLOT = record_type(
    replicas="i8",
    new="f8",  # expected transmitters that have just arrived, or come back from being barred
    new_dispersion="f8",
    old="f8",  # expected transmitters that were waiting
    old_by_stage=BY_STAGE,
    old_dispersion="f8",
    variance="f8",  # of all transmitters
    # Their covariances with the other unknowns, for `belief.py`.
    with_waiting="f8",
    with_rate="f8",
    with_trend="f8",
    with_new="f8",
    # What `contend` finds.
    new_leave_prob="f8",  # that a transmitter is delivered and learns of it
    leave_probs=BY_STAGE,
    leavers="f8",
    slope="f8",  # of the regression of the leavers on the transmitters
    residual="f8",  # the variance of the leavers that the regression leaves
)

TINY = 1e-12


@inline
def replica_load(slot: Record, system: Record) -> float:
    """The expected replicas on a channel."""
    return float((slot.new + slot.old) * slot.replicas / system.channels)


@kernel
def contend(slot: Record, system: Record) -> None:
    """Fill in the last fields of `slot`."""
    heard, covariance = _hear(slot, system)
    senders, slope = slot.new + slot.old, covariance / slot.variance
    success = min(heard / senders, 1.0)
    # Collisions fail devices in pairs, which adds to the binomial variance at a light load.
    load = min(replica_load(slot, system), 1.0)
    pairing = min(success * load * (1 - load) / slot.replicas, 1 - success)
    variance = heard * (1 - success + pairing) + slope * covariance

    served, variance, unsaturated_prob = _grant(heard, variance, system.grants)
    acknowledged = 1 - system.feedback_loss
    slot.leavers, slot.slope = served * acknowledged, slope * unsaturated_prob * acknowledged
    variance = variance * acknowledged**2 + slot.leavers * system.feedback_loss
    slot.residual = max(variance - slot.slope**2 * slot.variance, 0.0)
    share = slot.leavers / heard
    slot.new_leave_prob *= share
    for stage in range(system.stages):
        slot.leave_probs[stage] *= share


@inline
def _hear(slot: Record, system: Record) -> tuple[float, float]:
    """The expected number heard, and its covariance with the number of transmitters.

    A device is heard unless all its replicas fail. Inclusion and exclusion turn that into a sum
    over the sets of its replicas, of the chance that all in the set are intact and alone.
    """
    slot.new_leave_prob = covariance = 0.0
    for stage in range(system.stages):
        slot.leave_probs[stage] = 0.0
    missed, signed_sets = 1.0, -1.0
    for size in range(1, slot.replicas + 1):
        signed_sets *= -(slot.replicas - size + 1) / size
        # The chance that one other transmitter misses all channels of the set.
        missed *= max(1 - slot.replicas / (system.channels - size + 1), 0.0)
        new_factor = 1 / (1 + slot.new_dispersion * (1 - missed))
        old_factor = 1 / (1 + slot.old_dispersion * (1 - missed))
        term = signed_sets * math.exp(
            _log_generating(slot.new, slot.new_dispersion, 1 - missed)
            + _log_generating(slot.old, slot.old_dispersion, 1 - missed)
        )
        error_prob = system.error_prob
        intact = (1 - error_prob) ** size
        slot.new_leave_prob += term * new_factor * intact
        new_heard, old_heard = slot.new * term * new_factor * intact, 0.0
        for stage in range(system.stages):
            chance = term * old_factor * intact
            slot.leave_probs[stage] += chance
            old_heard += slot.old_by_stage[stage] * chance
            if system.power_ramping:
                error_prob *= system.error_prob
                intact = (1 - error_prob) ** size
        # How many more transmit than on average, given that all the others miss the set.
        surplus = 1 + slot.new * (missed * new_factor - 1) + slot.old * (missed * old_factor - 1)
        covariance += new_heard * (surplus + slot.new_dispersion * missed * new_factor)
        covariance += old_heard * (surplus + slot.old_dispersion * missed * old_factor)

    slot.new_leave_prob = min(max(slot.new_leave_prob, TINY), 1 - TINY)
    heard = slot.new * slot.new_leave_prob
    for stage in range(system.stages):
        slot.leave_probs[stage] = min(max(slot.leave_probs[stage], TINY), 1 - TINY)
        heard += slot.old_by_stage[stage] * slot.leave_probs[stage]
    return heard, covariance


@inline
def _log_generating(mean: float, dispersion: float, hit_prob: float) -> float:
    """The logarithm of the chance that none hits, if each of the count does with `hit_prob`."""
    step = dispersion * hit_prob
    if abs(step) < 1e-9:
        return -mean * hit_prob
    return -mean * math.log1p(step) / dispersion


@inline
def _grant(heard: float, variance: float, grants: float) -> tuple[float, float, float]:
    """The mean and variance of min(heard, grants), and the chance that grants are left over."""
    if grants > heard + 6 * math.sqrt(variance) + 3:
        return heard, variance, 1.0
    dispersion = variance / heard - 1
    if dispersion < 0:  # a binomial needs a whole number of trials
        dispersion = -heard / (math.floor(heard / -dispersion) + 1)
    dispersion = max(dispersion, -0.999)
    chance = math.exp(_log_generating(heard, dispersion, 1.0))
    unsaturated_prob = spare = spare_squared = 0.0
    for count in range(int(grants)):
        unsaturated_prob += chance
        spare += chance * (grants - count)
        spare_squared += chance * (grants - count) ** 2
        chance *= max(heard + dispersion * count, 0.0) / ((1 + dispersion) * (count + 1))
    served = min(max(grants - spare, TINY * heard), heard)
    return served, max(spare_squared - spare**2, 0.0), unsaturated_prob
