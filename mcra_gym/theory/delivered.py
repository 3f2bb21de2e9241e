"""The exact law of N_s for a given number of transmitters."""

from fractions import Fraction
from functools import lru_cache
from math import comb, factorial

import numpy as np
from numpy.typing import NDArray

from mcra_gym.support import checks
from mcra_gym.support.waiting import waiting

MAX_EXACT_CHANNELS = 64
MAX_TRANSMITTERS = 2000


def delivered_law(
    transmitters: int, channels: int, error_prob: float, replicas: int
) -> NDArray[np.float64]:
    """P(N_s = d) for d = 0 … min(transmitters, channels).

    Args:
        transmitters: how many devices send.
        channels: M, the number of channels.
        error_prob: γ, the chance that a replica is corrupted.
        replicas: K, the replicas of each transmitter.

    Examples:
        >>> theory.delivered_law(2, channels=4, error_prob=0, replicas=1).tolist()
        [0.25, 0.0, 0.75]
    """
    transmitters = checks.whole_number("transmitters", transmitters, 0, MAX_TRANSMITTERS)
    channels = checks.channel_count(channels, MAX_EXACT_CHANNELS)
    replicas = checks.whole_number("replicas", replicas, 1, channels)
    error_prob = checks.error_probability(error_prob)
    weights = _weights(channels, replicas, min(transmitters, channels))
    return _law(transmitters, channels, error_prob, replicas, weights)


@lru_cache(maxsize=512)
@waiting("tabulating deliveries")
def delivered_laws(channels: int, error_prob: float, replicas: int) -> NDArray[np.float64]:
    """Row n is the law of N_s for n transmitters.

    The rows go on to eight replicas a channel and more, which no sensible control approaches. A
    last row, in which nothing is delivered, stands for every larger n.
    """
    most = (8 * channels + 24) // replicas + 3
    weights = _weights(channels, replicas, min(most, channels))
    laws = np.zeros((most + 2, channels + 1))
    for transmitters in range(most + 1):
        law = _law(transmitters, channels, error_prob, replicas, weights)
        laws[transmitters, : len(law)] = law
    laws[-1, 0] = 1
    return laws


def _law(
    transmitters: int, channels: int, error_prob: float, replicas: int, weights: list[list[int]]
) -> NDArray[np.float64]:
    """Invert the binomial moments E C(N_s, j). The sums alternate, so all is done in integers."""
    intact = 1 - Fraction(error_prob).limit_denominator(10**15)
    most = min(transmitters, channels)
    moments = [0] * (most + 1)
    for used in range(channels + 1):
        elsewhere, top = comb(channels - used, replicas), min(used, most)
        ways = intact.numerator**used * intact.denominator ** (channels - used)
        ways *= elsewhere ** (transmitters - top)
        for tagged in range(top, -1, -1):
            if weight := weights[used][tagged]:
                moments[tagged] += weight * ways
            ways *= elsewhere
    terms = [comb(transmitters, tagged) * moment for tagged, moment in enumerate(moments)]
    # Σ moment_j (x − 1)^j is the generating function; expand it by repeated differences.
    for done in range(most):
        for power in range(most - 1, done - 1, -1):
            terms[power] -= terms[power + 1]
    total = comb(channels, replicas) ** transmitters * intact.denominator**channels
    return np.array([term / total for term in terms])


@lru_cache(maxsize=256)
def _weights(channels: int, replicas: int, most_tagged: int) -> list[list[int]]:
    """[T][j]: the signed ways in which j tagged devices hold T single channels between them.

    This is M!/(M−T)! · [x^T] A(x)^j with A(x) = Σ_t (−1)^(t+1) C(M−T, K−t) x^t / t!.
    """
    weights = []
    for used in range(channels + 1):
        degree = min(replicas, used)
        scale = factorial(degree)
        held = range(1, degree + 1)
        factor = [
            (-1) ** (t + 1) * comb(channels - used, replicas - t) * scale // factorial(t)
            for t in held
        ]
        polynomial, power = np.array([0, *factor], object), np.array([1], object)
        row = []
        for tagged in range(min(used, most_tagged) + 1):
            coefficient = power[used] if used < len(power) else 0
            row.append(comb(channels, used) * factorial(used) * coefficient // scale**tagged)
            power = np.convolve(power, polynomial)[: used + 1]
        weights.append(row)
    return weights
