"""The paper's maximum-likelihood estimate of the number of active devices (Lemma 1)."""

import math

from mcra_gym.support import checks
from mcra_gym.support.checks import InputError, real_number, whole_number
from mcra_gym.support.jit import inline, kernel


def estimate_devices(
    idle: int,
    single: int,
    collided: int,
    delivered: int,
    *,
    p: float,
    replicas: int,
    load: float,
    floor: int = 2,
) -> int:
    """Ñ of the coming slot, from the counts of a slot that was played with (p, K).

    Args:
        idle: i, the channels without a replica.
        single: s, those with one.
        collided: c, those with more.
        delivered: N_s, the messages delivered.
        p: the transmit probability of that slot.
        replicas: K, the replicas of each transmitter.
        load: λ, the arrivals per channel and slot.
        floor: the least estimate.

    Examples:
        >>> theory.estimate_devices(4, 3, 3, 3, p=1, replicas=1, load=0.1)
        8
    """
    named = {"idle": idle, "single": single, "collided": collided}
    idle, single, collided = (whole_number(name, count, 0) for name, count in named.items())
    channels = whole_number(
        "idle + single + collided", idle + single + collided, 1, checks.MAX_CHANNELS
    )
    delivered = whole_number("delivered", delivered, 0, single)
    replicas = whole_number("replicas", replicas, 1, channels)
    if real_number("p", p, 0, 1) == 0:
        raise InputError("p must be above 0: a slot in which nobody may send tells nothing")
    sent = likeliest_replicas(single, collided, channels, 0.0)
    arrival_rate = real_number("load", load, 0) * channels
    floor = whole_number("floor", floor, 1)
    return next_estimate(sent, float(p), replicas, arrival_rate, float(delivered), floor)


@inline
def next_estimate(
    sent: float, p: float, replicas: int, arrival_rate: float, departed: float, floor: int
) -> int:
    """Ñ from the estimated number of replicas `sent`, rounded half up."""
    return max(int(min(sent / (p * replicas) + arrival_rate - departed, 1e15) + 0.5), floor)


@kernel
def likeliest_replicas(
    single: int, collided: int, channels: int, false_collision_prob: float
) -> float:
    """μ*M: the replicas that best explain the counts.

    The likelihood's zero gradient says that μM equals s plus c times the mean size of a collision.
    `false_collision_prob` is the probability that a single replica is counted as a collision.
    """
    if collided == 0:
        return float(single)
    if channels == 1:
        return 3.0  # no finite root, and no neighbouring count that has one
    if collided == channels:  # no finite root: take the nearest count that has one
        single, collided = 1, channels - 1
    low, high = 0.0, 32.0
    for _ in range(50):
        middle = (low + high) / 2
        if (
            single + collided * collision_moments(middle, false_collision_prob)[0]
            > middle * channels
        ):
            low = middle
        else:
            high = middle
    return high * channels


@inline
def collision_moments(intensity: float, false_collision_prob: float) -> tuple[float, float]:
    """Mean and variance of the replicas on a channel counted as collided, if they are Poisson."""
    busy = -math.expm1(-intensity)
    recognized_single = (1 - false_collision_prob) * intensity * (1 - busy)
    collided = busy - recognized_single
    mean = (intensity - recognized_single) / collided
    return mean, max(mean + intensity**2 / collided - mean**2, 0.0)
