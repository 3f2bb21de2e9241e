"""Exact samplers on an SFC64 generator whose state is one array record.

NumPy's Generator is too slow to pass into a kernel, and its streams change between versions.
"""

import math

import numpy as np
from numpy.typing import NDArray

from mcra_gym.support.intrinsics import as_computed
from mcra_gym.support.jit import Record, inline, kernel

STREAM = np.dtype([("a", "u8"), ("b", "u8"), ("c", "u8"), ("counter", "u8")])

_INVERSION_LIMIT = 20.0  # above this mean, rejection is faster than inversion


# A stream's state as plain numbers. A loop that also writes to arrays keeps these in registers,
# where it would have to load and store a record for each draw.
Words = tuple[np.uint64, np.uint64, np.uint64, np.uint64]


@inline
def words_of(stream: Record) -> Words:
    return stream.a, stream.b, stream.c, stream.counter


@inline
def set_words(stream: Record, words: Words) -> None:
    stream.a, stream.b, stream.c, stream.counter = words


@inline
def _step(words: Words) -> tuple[np.uint64, Words]:
    """SFC64, by Chris Doty-Humphrey."""
    a, b, c, counter = words
    output = as_computed(a + b + counter)
    rotated = (c << np.uint64(24)) | (c >> np.uint64(40))
    a, b = b ^ (b >> np.uint64(11)), as_computed(c + (c << np.uint64(3)))
    return output, (a, b, rotated + output, as_computed(counter + np.uint64(1)))


@inline
def _next(stream: Record) -> np.uint64:
    output, words = _step(words_of(stream))
    set_words(stream, words)
    return output


@kernel
def seed_streams(streams: NDArray[np.void], seeds: NDArray[np.uint64], purpose: int) -> None:
    """Start one stream per seed. Streams of different `purpose` are independent."""
    for lane in range(len(streams)):
        stream = streams[lane]
        stream.a = seeds[lane]
        stream.b = np.uint64(0x9E3779B97F4A7C15) * np.uint64(purpose + 1)
        stream.c = ~seeds[lane]
        stream.counter = np.uint64(1)
        for _ in range(24):  # until neighbouring seeds have nothing in common
            _next(stream)


@inline
def uniform(stream: Record) -> float:
    return float(np.int64(_next(stream) >> np.uint64(11))) * 2.0**-53


@inline
def below(stream: Record, bound: int) -> int:
    """A uniform integer from 0 to bound − 1."""
    return int(uniform(stream) * bound)


@inline
def threshold_of(chance: float) -> np.uint64:
    """A chance below 1, as `pick_and_flag` takes it: 53 binary digits at the top of a word."""
    return np.uint64(int(chance * 2.0**53) << 11)


@inline
def pick_and_flag(words: Words, bound: int, threshold: np.uint64) -> tuple[int, bool, Words]:
    """A uniform integer below `bound` (at most 1,024), and a flag that is set with a chance.

    One draw serves twice: scaled by `bound`, its whole part picks and its fraction flags. One
    rotation brings the whole part to the bottom of the word, and the fraction to its top.
    """
    output, words = _step(words)
    scaled = (output >> np.uint64(11)) * np.uint64(bound)
    rotated = as_computed((scaled << np.uint64(11)) | (scaled >> np.uint64(53)))
    return int(np.int64(rotated) & 2047), bool(rotated < threshold), words


@inline
def poisson(stream: Record, mean: float, zero_prob: float) -> int:
    """A Poisson count. Callers keep `zero_prob` = exp(−mean) from slot to slot."""
    if mean > _INVERSION_LIMIT:
        return _poisson_by_rejection(stream, mean)
    count, mass = 0, zero_prob
    rest = uniform(stream) - mass
    for term in range(1, 7):  # without branches: a mispredicted one costs more than six terms
        count += rest >= 0
        mass *= mean * (1 / term)
        rest -= mass
    if rest < 0:
        return count
    for term in range(7, int(1.6 * mean)):  # likewise, as far as most counts of a larger mean go
        count += rest >= 0
        mass *= mean / term
        rest -= mass
    while rest >= 0 and mass > 0:
        count += 1
        mass *= mean / count
        rest -= mass
    return count


@inline
def binomial(stream: Record, trials: int, p: float) -> int:
    if p >= 1:
        return trials
    if p <= 0 or trials == 0:
        return 0
    if p > 0.5:
        return trials - _binomial_up_to_half(stream, trials, 1 - p)
    return _binomial_up_to_half(stream, trials, p)


@kernel
def _binomial_up_to_half(stream: Record, trials: int, p: float) -> int:
    if trials * p > _INVERSION_LIMIT:
        return _binomial_by_rejection(stream, trials, p)
    odds = p / (1 - p)
    count, mass = 0, math.exp(trials * math.log1p(-p))
    rest = uniform(stream) - mass
    while rest >= 0 and mass > 0 and count < trials:
        first = count + 1
        for term in range(4):  # several at a time, without branches that would be mispredicted
            count += (rest >= 0) & (mass > 0)
            mass *= odds * (trials - (first + term) + 1) / (first + term)
            rest -= mass
    return min(count, trials)


@kernel
def _poisson_by_rejection(stream: Record, mean: float) -> int:
    """Transformed rejection, with the constants of Hörmann's PTRS (1993)."""
    b = 0.931 + 2.53 * math.sqrt(mean)
    a = -0.059 + 0.02483 * b
    hat_area = 1.1239 + 1.1328 / (b - 3.4)
    squeeze = 0.9277 - 3.6224 / (b - 2)
    while True:
        u, v = uniform(stream) - 0.5, uniform(stream)
        edge = 0.5 - abs(u)
        count = np.floor((2 * a / edge + b) * u + mean + 0.43)
        if edge >= 0.07 and v <= squeeze:
            return int(count)
        if count >= 0:
            log_mass = count * math.log(mean) - mean - math.lgamma(count + 1)
            if math.log(v * hat_area / (a / edge**2 + b)) <= log_mass:
                return int(count)


@kernel
def _binomial_by_rejection(stream: Record, trials: int, p: float) -> int:
    """Transformed rejection, with the constants of Hörmann's BTRS (1993)."""
    spread = math.sqrt(trials * p * (1 - p))
    b = 1.15 + 2.53 * spread
    a = -0.0873 + 0.0248 * b + 0.01 * p
    hat_area = (2.83 + 5.1 / b) * spread
    squeeze = 0.92 - 4.2 / b
    mode = np.floor((trials + 1) * p)
    while True:
        u, v = uniform(stream) - 0.5, uniform(stream)
        edge = 0.5 - abs(u)
        count = np.floor((2 * a / edge + b) * u + trials * p + 0.5)
        if not 0 <= count <= trials:
            continue
        if edge >= 0.07 and v <= squeeze:
            return int(count)
        log_mass_over_mode = (
            _log_factorial_ratio(mode, count)
            + _log_factorial_ratio(trials - mode, trials - count)
            + (count - mode) * math.log(p / (1 - p))
        )
        if math.log(v * hat_area / (a / edge**2 + b)) <= log_mass_over_mode:
            return int(count)


@kernel
def _log_factorial_ratio(top: float, bottom: float) -> float:
    """log(top! / bottom!), without subtracting two huge logarithms."""
    if min(top, bottom) < 1e4:
        return math.lgamma(top + 1) - math.lgamma(bottom + 1)
    gap = top - bottom
    stirling = (bottom + 0.5) * math.log1p(gap / bottom) + gap * (math.log(top) - 1)
    return stirling + (1 / top - 1 / bottom) / 12
