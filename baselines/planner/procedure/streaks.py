"""What it costs to hold a control between rare announcements, where failed devices retry at once.

A device that has just failed is probably in a crowd, and that crowd retries with it. So failures
come in streaks. A forecast of means hardly shows this, but a drop needs a whole streak, and with
replicas drops are often ten times as many as independence gives. A Markov chain on the size of the
crowd does show it. Its law has a row for each size: the chance of that size, and then that chance
times the expected undelivered devices in each stage. The others have missed an acknowledgement, and
load the channels at no cost of their own.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import comb

from mcra_gym.support.jit import Record, allocating, inline, kernel

from .contention import TINY
from .filtering import Array
from .system import MOST_REPLICAS, MOST_STAGES

_MOST_CHANNELS = 64  # on more, a crowd varies too little for its streaks to matter
_SHORTEST_HOLD, _LONGEST_HOLD = 3, 128  # slots; a longer one is taken to be like that
_AFTERMATH = 8  # slots after the hold, with the best K for each crowd
# The chain is solved on ladders of the rate and of p, which fall from the intact channels and 1.
_RATE_STEP, _RATE_RUNGS = 1.03, 200
_P_STEP, _P_RUNGS = 0.04, 12
_RARE = 1e-10  # a lower chance is left out


class Streaks(NamedTuple):
    """The tables are for the usual M and γ. They have no rows where streaks need no care."""

    failure_probs: Array  # [K − 1, crowd, stage]
    correlations: Array  # [K − 1, crowd]: of the failures of two devices
    best_replicas: NDArray[np.int64]  # [crowd]
    costs: Array  # [K − 1, rung of p, rung of the rate]; 0 until it is needed
    last_drop_prob: float
    intact_channels: float
    slots: int  # of a hold


class _Work(NamedTuple):
    mix: Array  # the shares of the stages in a crowd
    staying: Array  # the expected senders that stay, by their next stage
    weights: Array  # of their number


def new_streaks(system: Record, slots: int) -> Streaks:
    channels, error_prob = int(system["channels"]), float(system["error_prob"])
    attempts = float(min(system["max_attempts"], system["lifetime"]))
    stages = int(min(attempts, MOST_STAGES) if attempts < math.inf else system["stages"])
    error_probs = error_prob ** (1 + np.arange(stages) * system["power_ramping"])
    rows, crowds = min(channels, MOST_REPLICAS), 3 * channels // 2 + 12
    if slots < _SHORTEST_HOLD or system["retry_slots"] > 1 or channels > _MOST_CHANNELS:
        rows = crowds = 0
    failure_probs, correlations = np.zeros((rows, crowds, stages)), np.zeros((rows, crowds))
    for row in range(rows):
        failure_probs[row], correlations[row] = _failures(channels, row + 1, crowds, error_probs)
    return Streaks(
        failure_probs,
        correlations,
        1 + failure_probs[:, :, 0].argmin(axis=0) if rows else np.zeros(0, np.int64),
        np.zeros((rows, _P_RUNGS, _RATE_RUNGS)),
        1 / (attempts - stages + 1),
        channels * (1 - error_prob),
        min(slots, _LONGEST_HOLD),
    )


def _failures(channels: int, replicas: int, crowds: int, error_probs: Array) -> tuple[Array, Array]:
    """A row of each table. Both follow from the chance that a set of channels is all spoilt."""
    sizes = np.arange(min(2 * replicas, channels) + 1)
    hits = sizes[:, None] - sizes
    # [free channels of the set, those that one more transmitter leaves free]
    step = comb(sizes[:, None], hits) * comb(channels - sizes[:, None], replicas - hits)
    step /= comb(channels, replicas)
    # [others + 1, size of the set, stage]
    spoilt = np.zeros((crowds, len(sizes), len(error_probs)))
    spoilt[1] = error_probs ** sizes[:, None]
    for crowd in range(2, crowds):
        spoilt[crowd] = step @ spoilt[crowd - 1]
    failure = spoilt[:, replicas].clip(TINY, 1 - TINY)
    # Two devices both fail if the channels that only one of them took are spoilt.
    apart = sizes[: len(sizes) // 2 + len(sizes) % 2]
    stage = min(1, len(error_probs) - 1)
    both = np.roll(spoilt[:, 2 * apart, stage] @ step[replicas, apart], 1)
    one = failure[:, stage]
    return failure, (both - one**2) / (one * (1 - one))


@kernel
def safe_replicas(streaks: Streaks, system: Record, rate: float, p: float, replicas: int) -> int:
    """Lower K for as long as that pays, if `rate` devices come in each slot and send with `p`."""
    while 1 < replicas <= len(streaks.costs):
        cost = _cost(streaks, system, rate, p, replicas)
        if cost <= _cost(streaks, system, rate, p, replicas - 1):
            break
        replicas -= 1
    return replicas


@kernel
def holding_back_loses(
    streaks: Streaks, system: Record, rate: float, p: float, replicas: int
) -> bool:
    """Whether a `p` below 1 breaks up too few streaks to cost less than p = 1."""
    if p == 1 or replicas > len(streaks.costs):
        return False
    return _cost(streaks, system, rate, p, replicas) >= _cost(streaks, system, rate, 1.0, replicas)


@kernel
def _cost(streaks: Streaks, system: Record, rate: float, p: float, replicas: int) -> float:
    """That of the nearest rate and p on their ladders."""
    share = rate / (system.channels * (1 - system.error_prob) + TINY)
    rate_rung = min(max(round(-math.log(share + TINY) / math.log(_RATE_STEP)), 0), _RATE_RUNGS - 1)
    p_rung = min(round((1 - p) / _P_STEP), _P_RUNGS - 1)
    costs = streaks.costs[replicas - 1, p_rung]
    if costs[rate_rung] == 0:
        rate, p = streaks.intact_channels / _RATE_STEP**rate_rung, 1 - _P_STEP * p_rung
        costs[rate_rung] = holding_cost(streaks, system, rate, p, replicas)
    return float(costs[rate_rung])


@allocating
def holding_cost(streaks: Streaks, system: Record, rate: float, p: float, replicas: int) -> float:
    """Of a hold that begins in an empty cell, and of its aftermath.

    A slot's outcome is fitted by its mean and variance. That is mostly good to a few percent, but
    under tight grants the cost can be a quarter too high.
    """
    _, crowds, stages = streaks.failure_probs.shape
    left, law = np.zeros((crowds, 1 + stages)), np.zeros((crowds, 1 + stages))
    work = _Work(np.zeros(stages), np.zeros(stages), np.zeros(crowds))
    left[0, 0], cost = 1.0, 0.0
    for slot in range(streaks.slots + _AFTERMATH):
        _add_arrivals(left, rate, law)
        for crowd in range(crowds):
            if slot >= streaks.slots:
                replicas = streaks.best_replicas[crowd]
            if law[crowd, 0] > _RARE:
                cost += _play(streaks, system, law[crowd], crowd, p, replicas, left, work)
    return cost


@inline
def _play(
    streaks: Streaks,
    system: Record,
    row: Array,
    crowd: int,
    p: float,
    replicas: int,
    left: Array,
    work: _Work,
) -> float:
    """Move a row of the law through a slot, into `left`. Returns its part of the expected cost."""
    undelivered, chance, cost = TINY * row[0], row[0] * p**crowd, 0.0
    for stage in range(len(work.mix)):
        undelivered += row[1 + stage]
    for stage in range(len(work.mix)):
        work.mix[stage] = row[1 + stage] / undelivered
    owed = min(undelivered / (row[0] * crowd + TINY**2), 1.0)
    for held in range(crowd + 1 if p < 1 else 1):
        senders = crowd - held
        if chance > _RARE:
            failure_probs = streaks.failure_probs[replicas - 1, senders]
            served_share, mean, variance = _contend(streaks, system, senders, replicas, work)
            failed, dropped = _retry(streaks, failure_probs, owed * senders, served_share, work)
            _beta_binomial(work.weights, senders, mean, variance)
            _spread(left, chance, held, owed * held, senders, mean, work)
            prices = system.drop_penalty * dropped + system.energy_price * replicas * senders
            cost += chance * (owed * held + failed + prices)
        chance *= (1 - p) / p * senders / (held + 1)
    return cost


@inline
def _add_arrivals(left: Array, rate: float, law: Array) -> None:
    """Empty the law of those who were `left` into that of the next crowd."""
    crowds, columns = law.shape
    for crowd in range(crowds):
        for column in range(columns):
            law[crowd, column] = 0.0
    for old in range(crowds):
        chance, new = math.exp(-rate), 0
        while left[old, 0] > _RARE and (new < rate or chance * left[old, 0] > _RARE):
            crowd = min(old + new, crowds - 1)
            for column in range(columns):
                law[crowd, column] += chance * left[old, column]
            law[crowd, 1] += chance * left[old, 0] * new
            new += 1
            chance *= rate / new
        for column in range(columns):
            left[old, column] = 0.0


@inline
def _contend(
    streaks: Streaks, system: Record, senders: int, replicas: int, work: _Work
) -> tuple[float, float, float]:
    """The share of heard senders that get a grant, and the mean and variance of those who stay."""
    failure_probs = streaks.failure_probs[replicas - 1, senders]
    success, correlation = 0.0, streaks.correlations[replicas - 1, senders]
    for stage in range(len(work.mix)):
        success += work.mix[stage] * (1 - failure_probs[stage])
    served = heard = senders * success + TINY
    variance = max(heard * (1 - success) * (1 + (senders - 1) * correlation), 0.0)
    if senders > system.grants:
        _beta_binomial(work.weights, senders, max(senders - heard, 0.0), variance)
        served = variance = 0.0
        for failed in range(senders + 1):
            granted = min(senders - failed, system.grants)
            served += work.weights[failed] * granted
            variance += work.weights[failed] * granted**2
        served, variance = min(served, heard), max(variance - served**2, 0.0)
    acknowledged = 1 - system.feedback_loss
    variance = acknowledged * (variance * acknowledged + served * system.feedback_loss)
    staying, dropped = _retry(streaks, failure_probs, senders, acknowledged * served / heard, work)
    kept = staying / (staying + dropped + TINY)
    return served / heard, staying, kept * (kept * variance + dropped)


@inline
def _retry(
    streaks: Streaks, failure_probs: Array, senders: float, leave_share: float, work: _Work
) -> tuple[float, float]:
    """The expected senders that stay, and that give up, if `leave_share` of those heard leave."""
    staying = failed = 0.0
    for stage in range(len(work.mix)):
        work.staying[stage] = failed
        staying += failed
        failed = senders * work.mix[stage] * (1 - leave_share * (1 - failure_probs[stage]))
    dropped = failed * streaks.last_drop_prob
    work.staying[-1] += failed - dropped
    return staying + failed - dropped, dropped


@inline
def _beta_binomial(weights: Array, trials: int, mean: float, variance: float) -> None:
    share, others = min(mean / max(trials, 1) + TINY**2, 0.99), max(trials - 1, 1)
    correlation = (variance / (max(trials, 1) * share * (1 - share)) - 1) / others
    correlation = min(max(correlation, -0.5 * min(share, 1 - share) / others), 0.999)
    clustering = correlation / (1 - correlation)
    weights[0] = total = 1.0
    for count in range(trials):
        odds = (share + count * clustering) / (1 - share + (trials - count - 1) * clustering)
        weights[count + 1] = weights[count] * odds * (trials - count) / (count + 1)
        total += weights[count + 1]
    for count in range(trials + 1):
        weights[count] /= total


@inline
def _spread(
    left: Array, chance: float, held: int, owed: float, senders: int, mean: float, work: _Work
) -> None:
    """Add to `left` the `held` devices, `owed` of them undelivered, and the senders that stay."""
    for count in range(senders + 1):
        weight, row = chance * work.weights[count], left[held + count]
        scale = count / (mean + TINY**2)
        row[0] += weight
        for stage in range(len(work.mix)):
            row[1 + stage] += weight * (owed * work.mix[stage] + scale * work.staying[stage])
