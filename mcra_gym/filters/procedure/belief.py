"""What the Planner believes of the waiting devices and the traffic, and how a slot moves that.

It holds the expected number of ready and of sleeping devices in each stage, and the covariances
of three unknowns: the number of waiting devices, the arrival rate and its trend. Barred devices
are not among the waiting; they are in the books. The filter and the forecasts share this code.
"""

import math

import numpy as np
from numpy.typing import NDArray

from mcra_gym.filters.procedure import constants
from mcra_gym.filters.procedure.contention import TINY, contend
from mcra_gym.filters.procedure.system import BY_STAGE
from mcra_gym.support.jit import Record, inline, kernel, record_type

BELIEF = record_type(
    ready=BY_STAGE,
    asleep=BY_STAGE,  # backing off, for a time that is taken to be geometric
    waiting="f8",  # the sum of both
    age="f8",  # their mean number of slots in the system
    rate="f8",  # of new devices; it also takes up the errors of the books
    trend="f8",
    peak_rate="f8",
    total_arrivals="f8",
    waiting_variance="f8",
    rate_variance="f8",
    trend_variance="f8",
    waiting_with_rate="f8",
    waiting_with_trend="f8",
    rate_with_trend="f8",
    arrivals="f8",  # that joined the waiting devices in this slot
    surprise="f8",  # the running mean of the filter's standardized errors
)


def first_belief(system: NDArray[np.void]) -> NDArray[np.void]:
    """An array of one record: an empty cell, whose rate is probably light if it is hidden."""
    belief, channels = np.zeros(1, BELIEF), system["channels"]
    belief["rate"] = system["known_rate"]
    if np.isnan(system["known_rate"][0]):
        belief["rate"], belief["rate_variance"] = (
            constants.FIRST_RATE * channels,
            (constants.FIRST_RATE_SPREAD * channels) ** 2,
        )
        belief["trend_variance"] = (constants.FIRST_TREND_SPREAD * channels) ** 2
    return belief


@kernel
def forecast_slot(
    belief: Record, slot: Record, system: Record, returning: float, p: float, replicas: int
) -> float:
    """Move `belief` through a slot that is not seen. Returns its cost, but for barred devices."""
    begin_slot(belief, slot, system, returning, p, replicas)
    contend(slot, system)
    dropped = end_slot(belief, slot, system)
    drift(belief, system, returning)
    energy = system.energy_price * slot.replicas * (slot.new + slot.old)
    return float(belief.waiting + system.drop_penalty * dropped + energy)


@kernel
def begin_slot(
    belief: Record, slot: Record, system: Record, returning: float, p: float, replicas: int
) -> None:
    """Let devices arrive, and move those who transmit from `belief.ready` to `slot`.

    `returning` devices come back from being barred, and count as new.
    """
    inflow = max(belief.rate + returning, 0.0)
    # Under barring p decides who is admitted, and then all ready devices transmit.
    admit_prob, send_prob = (p, 1.0) if system.barring_slots else (1.0, p)
    slot.replicas, slot.new, slot.old = min(replicas, int(system.channels)), p * inflow + TINY, TINY
    for stage in range(system.stages):
        slot.old_by_stage[stage] = send_prob * belief.ready[stage]
        belief.ready[stage] -= slot.old_by_stage[stage]
        slot.old += slot.old_by_stage[stage]
    belief.arrivals = admit_prob * inflow + TINY
    belief.ready[0] += belief.arrivals - slot.new

    # Each waiting device is taken to transmit on its own, with the same chance.
    share = slot.old / (belief.waiting + TINY)
    old_excess = share**2 * (belief.waiting_variance - belief.waiting)
    old_excess += 2 * share * p * belief.waiting_with_rate
    slot.old_dispersion = max(old_excess / slot.old, -min(slot.old, 0.999))
    slot.new_dispersion = p**2 * belief.rate_variance / slot.new
    slot.variance = slot.old * (1 + slot.old_dispersion) + slot.new * (1 + slot.new_dispersion)
    slot.with_rate = share * belief.waiting_with_rate + p * belief.rate_variance
    slot.with_trend = share * belief.waiting_with_trend + p * belief.rate_with_trend
    slot.with_new = slot.new + p * slot.with_rate
    slot.with_waiting = share * belief.waiting_variance + p * belief.waiting_with_rate
    slot.with_waiting += slot.new + admit_prob * slot.with_rate

    belief.waiting += belief.arrivals
    belief.waiting_variance += belief.arrivals + admit_prob * (
        2 * belief.waiting_with_rate + admit_prob * belief.rate_variance
    )
    belief.waiting_with_rate += admit_prob * belief.rate_variance
    belief.waiting_with_trend += admit_prob * belief.rate_with_trend


@kernel
def end_slot(belief: Record, slot: Record, system: Record) -> float:
    """Let the transmitters leave, back off or give up. Returns the expected drops."""
    old_before = max(belief.waiting - belief.arrivals, 0.0)
    old_leavers = max(slot.leavers - slot.new * slot.new_leave_prob, 0.0)
    exhausted = _back_off(belief, slot, system)

    # Of each further transmitter, `slope` leaves and a share of the rest gives up.
    failed = max(slot.new + slot.old - slot.leavers, TINY)
    give_up_prob = min(exhausted / failed, 1.0)
    slope = slot.slope + give_up_prob * (1 - slot.slope)
    belief.waiting_variance += slope * (slope * slot.variance - 2 * slot.with_waiting)
    belief.waiting_variance += (1 - give_up_prob) * ((1 - give_up_prob) * slot.residual + exhausted)
    belief.waiting_with_rate -= slope * slot.with_rate
    belief.waiting_with_trend -= slope * slot.with_trend

    expired = 0.0
    if system.lifetime < math.inf:
        old = min(max(old_before - old_leavers - exhausted, 0.0), belief.waiting)
        expired = _expire(belief, system, old)
    _keep_consistent(belief)
    return exhausted + expired


@inline
def _back_off(belief: Record, slot: Record, system: Record) -> float:
    """Move failed devices up a stage, and wake sleepers. Returns the number out of attempts."""
    mean_sleep = system.retry_slots - 1
    sleep_prob, wake_prob = min(mean_sleep, 1.0), 1 / max(mean_sleep, 1.0)
    belief.waiting = exhausted = entering = 0.0
    for stage in range(system.stages):
        failed = slot.old_by_stage[stage] * (1 - slot.leave_probs[stage])
        if stage == 0:
            failed += slot.new * (1 - slot.new_leave_prob)
        if stage == system.stages - 1:
            exhausted = failed * system.last_drop_prob
            entering += failed - exhausted
        woken = belief.asleep[stage] * wake_prob
        belief.ready[stage] += woken + entering * (1 - sleep_prob)
        belief.asleep[stage] += entering * sleep_prob - woken
        belief.waiting += belief.ready[stage] + belief.asleep[stage]
        entering = failed
    return exhausted


@inline
def _expire(belief: Record, system: Record, old: float) -> float:
    """Drop those whose lifetime is over, who are among the `old` that waited before this slot."""
    expired = expiry_prob(belief, system) * (old if system.lifetime > 1 else belief.waiting)
    kept = 1 - expired / (belief.waiting + TINY)
    for stage in range(system.stages):
        belief.ready[stage] *= kept
        belief.asleep[stage] *= kept
    belief.waiting -= expired
    belief.waiting_variance = kept * (kept * belief.waiting_variance + expired)
    belief.waiting_with_rate *= kept
    belief.waiting_with_trend *= kept
    total_age = max(old * belief.age - expired * (system.lifetime - 1), 0.0)
    belief.age = min(1 + total_age / (belief.waiting + TINY), system.lifetime - 1)
    return expired


@inline
def expiry_prob(belief: Record, system: Record) -> float:
    """The share of the waiting devices for which the coming slot is the last."""
    place = constants.AGE_STEPS * min(max(belief.age - 1, 0.0) / max(system.lifetime - 2, 1.0), 1.0)
    below, above = system.expiry_probs[int(place)], system.expiry_probs[int(place) + 1]
    return float(below + (above - below) * (place - int(place)))


@inline
def _keep_consistent(belief: Record) -> None:
    """Approximations can leave moments that no law has."""
    count = belief.waiting
    most = count * (4 * count + 20)  # a wider law would be nearly all at zero
    belief.waiting_variance = min(max(belief.waiting_variance, count * (1 - count), 0.0), most)
    limit = math.sqrt(belief.waiting_variance * belief.rate_variance)
    belief.waiting_with_rate = min(max(belief.waiting_with_rate, -limit), limit)
    limit = math.sqrt(belief.waiting_variance * belief.trend_variance)
    belief.waiting_with_trend = min(max(belief.waiting_with_trend, -limit), limit)


@kernel
def drift(belief: Record, system: Record, returning: float) -> None:
    """Move the rate on by a slot. A hidden one follows its trend, and both wander."""
    if not math.isnan(system.known_rate):  # only the errors of the books are left, and they fade
        belief.rate = system.known_rate + constants.BOOKS_MEMORY * (belief.rate - system.known_rate)
        belief.waiting_with_rate *= constants.BOOKS_MEMORY
        belief.rate_variance = (
            constants.BOOKS_MEMORY**2 * belief.rate_variance + constants.BOOKS_DRIFT * returning**2
        )
        return
    belief.rate += belief.trend
    # The inflow cannot be negative, so one that is uncertain cannot have a mean of zero.
    least = 0.7 * math.sqrt(belief.rate_variance) - returning
    if belief.rate < least:
        belief.rate, belief.trend = least, max(belief.trend, 0.0)
    belief.total_arrivals += max(belief.rate, 0.0)
    belief.peak_rate = max(belief.peak_rate, belief.rate)

    scale, slots = inflow_scale(belief, system, returning) ** 2, traffic_slots(belief)
    memory = 1 - 1 / min(2 * slots, constants.LONGEST_TREND)
    belief.rate_variance += 2 * belief.rate_with_trend + belief.trend_variance
    belief.rate_variance += scale * (constants.RATE_DRIFT + system.jump_prob / 2)
    belief.waiting_with_rate += belief.waiting_with_trend
    belief.rate_with_trend = memory * (belief.rate_with_trend + belief.trend_variance)
    belief.trend *= memory
    belief.waiting_with_trend *= memory
    belief.trend_variance *= memory**2
    belief.trend_variance += scale * (
        constants.LEAST_TREND_DRIFT + constants.TREND_DRIFT / slots**3
    )


@inline
def inflow_scale(belief: Record, system: Record, returning: float) -> float:
    """The scale of a change of the rate. It stays above zero, so that traffic can begin."""
    return float(belief.rate + returning + constants.LEAST_INFLOW_SCALE * system.channels)


@inline
def traffic_slots(belief: Record) -> float:
    """The time scale on which a hidden rate is expected to change.

    It is the time that the arrivals so far would have taken at their peak rate. So a young burst
    is followed quickly, and traffic that has long been steady is averaged over many slots.
    """
    return float(constants.SHORTEST_TRAFFIC + belief.total_arrivals / (belief.peak_rate + TINY))
