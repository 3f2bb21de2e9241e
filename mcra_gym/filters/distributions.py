"""Arithmetic on laws over the counts 0, 1, 2, …, in loops that the compiler can vectorize."""

import math

import numpy as np
from numpy.typing import NDArray

from mcra_gym.support.jit import inline, kernel

Array = NDArray[np.float64]


@inline
def add_scaled(target: NDArray[np.floating], factor: float, source: NDArray[np.floating]) -> None:
    for count in range(min(len(target), len(source))):
        target[count] += factor * source[count]


@inline
def fill(target: NDArray[np.floating], value: float) -> None:
    for count in range(len(target)):
        target[count] = value


@inline
def assign(target: NDArray[np.floating], factor: float, source: NDArray[np.floating]) -> None:
    for count in range(len(target)):
        target[count] = factor * source[count]


@inline
def mass(law: Array) -> float:
    total = 0.0
    for count in range(len(law)):
        total += law[count]
    return total


@inline
def first_moment(law: Array) -> float:
    total = 0.0
    for count in range(len(law)):
        total += count * law[count]
    return total


@inline
def reach(law: Array, negligible: float) -> int:
    """The length of `law` without its negligible tail."""
    size = len(law)
    while size > 1 and law[size - 1] <= negligible:
        size -= 1
    return size


@kernel
def convolve(first: Array, second: Array, negligible: float, out: Array) -> None:
    """The law of a sum, as far as `out` reaches."""
    fill(out, 0.0)
    for count in range(min(len(second), len(out))):
        if second[count] > negligible:
            add_scaled(out[count:], second[count], first)


@kernel
def poisson_law(mean: float, negligible: float, out: Array) -> int:
    """Write the law, and return its length."""
    chance = math.exp(-mean)
    for count in range(len(out)):
        out[count] = chance
        if count > mean and chance < negligible:
            return count + 1
        chance *= mean / (count + 1)
    return len(out)


@kernel
def binomial_law(trials: int, chance: float, out: Array) -> None:
    """Write the law of the successes, as far as `out` reaches."""
    fill(out, 0.0)
    # Counted from the likelier end, whose term cannot underflow.
    rarer = min(chance, 1 - chance)
    term = (1 - rarer) ** trials
    for count in range(trials + 1):
        successes = count if chance <= 0.5 else trials - count
        if successes < len(out):
            out[successes] = term
        term *= (trials - count) * rarer / ((count + 1) * (1 - rarer))


@inline
def add_trial(law: Array, chance: float) -> None:
    """Turn the law of a count into that of the count plus one more trial."""
    for count in range(len(law) - 1, 0, -1):
        law[count] += chance * (law[count - 1] - law[count])
    law[0] *= 1 - chance


@kernel
def normal_law(mean: float, variance: float, out: Array) -> None:
    """A normal density at each count, scaled to sum to 1."""
    for count in range(len(out)):
        out[count] = math.exp(-((count - mean) ** 2) / (2 * variance))
    assign(out, 1 / mass(out), out)
