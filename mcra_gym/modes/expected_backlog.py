"""How many devices a slot leaves behind on average: under one (p, K), and under the best.

`backlog` devices contend for certain, and a Poisson number with the mean `rate` joins them.
"""

import math

from mcra_gym.support.jit import inline, kernel

_SAFE_CHANNELS = 64  # up to here, no term of the alternating sum can swamp the result
_LARGEST_TERM = 1e5
_AMPLE_REPLICAS = 15.0  # with this many good ones on average, a device fails under once in 10^6


@kernel
def expected_failures(
    backlog: float,
    rate: float,
    channels: int,
    error_prob: float,
    lone_weight: float,
    p: float,
    replicas: int,
) -> float:
    """The mean backlog after a slot, by inclusion and exclusion over a device's replicas.

    Let G be the generating function of the number of transmitters, and z the chance that another
    transmitter avoids some given channels. Then G'(z) is the mean number of transmitters whose
    given channels all others avoid. Its constant term G'(0) belongs to a lone transmitter. That is
    summed apart, and its failure counts `lone_weight` times.
    """
    p = min(p, 1 - 1e-13)
    if backlog + rate == 0:
        return 0.0
    silent = 1 - p
    weight = backlog + rate * silent
    log_alone = math.log(p * weight) - rate * p + (backlog - 1) * math.log(silent)
    delivered = lone = math.exp(log_alone) * (1 - lone_weight * error_prob**replicas)
    term, free = -1.0, 1.0
    for chosen in range(1, min(replicas, channels - replicas) + 1):
        term *= -(1 - error_prob) * (replicas - chosen + 1) / chosen
        free *= (channels - replicas - chosen + 1) / (channels - chosen + 1)
        log_ratio = rate * p * free  # the logarithm of G'(free) / G'(0)
        if backlog > 0:
            log_ratio += math.log1p(log_ratio / weight) + (backlog - 1) * math.log1p(
                free * p / silent
            )
        part = term * math.exp(log_alone + log_ratio) * math.expm1(-log_ratio)
        if channels > _SAFE_CHANNELS and abs(part) > _LARGEST_TERM:
            delivered = lone + _delivered_among_several(
                backlog, rate, channels, error_prob, p, replicas
            )
            break
        delivered -= part
    return backlog + rate - delivered


@kernel
def fewest_failures(
    backlog: float, rate: float, channels: int, error_prob: float, lone_weight: float, price: float
) -> float:
    """The least of `expected_failures` plus `price` for each replica sent, over all (p, K)."""
    active, system = backlog + rate, (backlog, rate, channels, error_prob, lone_weight)
    best_at_one_replica = _fewest_over_p(system, price) if price > 0 else math.inf
    if active >= channels:
        return min(_priced(system, price, channels / active, 1), best_at_one_replica)
    guess = max(int(0.8 * channels / (active + 2)), 1)
    best = _priced(system, price, 1.0, guess)
    for direction in (1, -1):
        replicas = guess + direction
        while 1 <= replicas <= channels:
            failures = _priced(system, price, 1.0, replicas)
            if failures >= best:
                break
            best, replicas = failures, replicas + direction
        if replicas != guess + direction:
            break
    return min(best, best_at_one_replica)


@inline
def _priced(
    system: tuple[float, float, int, float, float], price: float, p: float, replicas: int
) -> float:
    return expected_failures(*system, p, replicas) + price * p * replicas * (system[0] + system[1])


@kernel
def _fewest_over_p(system: tuple[float, float, int, float, float], price: float) -> float:
    """A ternary search over p at K = 1. Under a price, the best p may be below M/N, or even 0."""
    active = system[0] + system[1]
    low, high = 0.0, system[2] / max(active, system[2])
    for _ in range(20):
        third = (high - low) / 3
        if _priced(system, price, low + third, 1) < _priced(system, price, high - third, 1):
            high -= third
        else:
            low += third
    return min(_priced(system, price, (low + high) / 2, 1), active)


@kernel
def _delivered_among_several(
    backlog: float, rate: float, channels: int, error_prob: float, p: float, replicas: int
) -> float:
    """The mean deliveries of slots with several transmitters, taking each number by itself.

    That is slower than one sum for all, but keeps its digits on any number of channels.
    """
    mean = p * (backlog + rate)
    # More transmitters than this are either too unlikely, or too many for any to get through.
    most = min(mean + 8 * math.sqrt(mean) + 20, 35 * channels / replicas)
    delivered = 0.0
    for senders in range(2, int(most) + 1):
        chance = _chance_of_senders(senders, backlog, rate, p)
        if chance > 1e-14:
            delivered += chance * senders * _success(senders - 1, channels, error_prob, replicas)
    return delivered


@kernel
def _chance_of_senders(senders: int, backlog: float, rate: float, p: float) -> float:
    """The chance of exactly `senders`, summed over how many of them come from the backlog."""
    old = min(float(senders), backlog)
    new = senders - old
    log_chance = math.lgamma(backlog + 1) - math.lgamma(old + 1) - math.lgamma(backlog - old + 1)
    log_chance += old * math.log(p) + (backlog - old) * math.log1p(-p) - rate * p
    if new > 0:
        log_chance += new * math.log(rate * p) - math.lgamma(new + 1)
    chance = math.exp(log_chance)
    while old > 0:
        step = math.log(old * (1 - p) * rate / ((backlog - old + 1) * (new + 1)))
        if step < 0 and log_chance < -40:
            break
        old, new, log_chance = old - 1, new + 1, log_chance + step
        chance += math.exp(log_chance)
    return chance


@kernel
def _success(others: int, channels: int, error_prob: float, replicas: int) -> float:
    """A device's chance to get through, to six digits.

    If it has g good replicas on average, the terms add up to at most e^g in size, and it fails
    with a chance of at most e^−g. So the sum is needed only where it is safe.
    """
    if replicas * (1 - error_prob) * (1 - replicas / channels) ** others > _AMPLE_REPLICAS:
        return 1.0
    success, term, free = 0.0, -1.0, 1.0
    for chosen in range(1, min(replicas, channels - replicas) + 1):
        term *= -(1 - error_prob) * (replicas - chosen + 1) / chosen
        free *= (channels - replicas - chosen + 1) / (channels - chosen + 1)
        part = term * free**others
        success += part
        if abs(part) < 1e-14:
            break
    return success
