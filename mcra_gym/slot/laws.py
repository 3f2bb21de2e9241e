"""The laws of a slot and the capacity for any receiver, found by sampling its slots."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, xlogy

from mcra_gym.slot.receiver import NoCapacityError
from mcra_gym.slot.sampling import Array, Integers, Physics, Reporting, Sampler
from mcra_gym.support.waiting import waiting

_MANY_REPLICAS = (10, 12, 16, 20, 24, 32, 48, 64)
_HEAVIEST_LOAD = 40  # replicas per channel
_FADED = 0.002  # the share of its best throughput below which a slot counts as jammed
# Estimated seconds of sampling for each K.
_SURVEY_SECONDS, _PEAK_SECONDS, _LAW_SECONDS = 0.01, 0.1, 0.4


class Peak(NamedTuple):
    """The best that a crowd can do, with a Poisson number of transmitters."""

    load: float  # heard per channel and slot
    replicas: int
    transmitters: float


class Laws(NamedTuple):
    """Row n is for n transmitters, and the last row stands for all larger n."""

    heard: Array  # [n, `counts_class`, devices heard]
    counts: (
        Array  # [n, `outcome_index`]; it may have no columns if they are the collision channel's
    )
    distorts_counts: bool  # whether they ever differ from the collision channel's


class _Survey(NamedTuple):
    """A rough curve of the devices heard against the transmitters."""

    senders: Integers
    heard: Array
    fades: bool  # whether it ends in a jam, and not only at the heaviest load that is tried


def replica_choices(channels: int) -> list[int]:
    """The K worth sampling: past eight, neighbours hardly differ."""
    return [k for k in (*range(1, 9), *_MANY_REPLICAS) if k <= channels]


def heard_laws(physics: Physics, replicas: int, effort: float = 1.0) -> Array:
    """Row n is the law of those heard out of n. The last row stands for all larger n."""
    laws: Array = slot_laws(physics, replicas, effort, 8, Reporting()).heard.sum(axis=1)
    return laws


@lru_cache(maxsize=64)
def slot_laws(
    physics: Physics, replicas: int, effort: float, modulus: int, reporting: Reporting
) -> Laws:
    with waiting(f"sampling the receiver's slots at K = {replicas}"):
        survey, sampler = (
            _survey(physics, replicas),
            Sampler(physics, replicas, reporting),
        )
        senders = np.arange(survey.senders[-1] + 1)
        # Far past the peak, where no controller stays, fewer slots will do.
        near_peak = survey.senders[np.argmax(survey.heard >= 0.97 * survey.heard.max())]
        shares = np.where(senders <= 1.6 * near_peak + 3, 1.0, 0.1)
        slots = sampler.slots_in(_LAW_SECONDS * effort * shares / shares.sum(), senders)
        tally = sampler.tally(senders, slots, modulus)
    most_heard = max(np.flatnonzero(tally.heard.any(axis=(0, 1)))[-1], physics.channels)
    heard = tally.heard[..., : most_heard + 1] / slots[:, None, None]
    beyond = heard[-1:].copy()
    if survey.fades:
        beyond[0, :, 0], beyond[0, :, 1:] = beyond[0].sum(axis=1), 0
    counts = tally.counts / slots[:, None]
    return Laws(
        np.concatenate([heard, beyond]),
        np.concatenate([counts, counts[-1:]]),
        bool(tally.distorted.any()),
    )


@lru_cache(maxsize=4096)
@waiting("sampling the receiver's capacity")
def peak(physics: Physics) -> Peak:
    best = Peak(0.0, 1, 1.0)
    for replicas in replica_choices(physics.channels):
        survey = _survey(physics, replicas)
        halfway = np.interp(survey.senders[-1] / 2, survey.senders, survey.heard)
        if not survey.fades and survey.heard[-1] > 1.25 * halfway:
            raise NoCapacityError(
                f"the receiver {physics.receiver!r} has no capacity within reach: its throughput "
                f"still rises at {_HEAVIEST_LOAD} replicas a channel"
            )
        if survey.heard.max() < 0.9 * best.load * physics.channels:
            break
        found = _refined_peak(physics, replicas, survey)
        if found.load < 0.99 * best.load:
            break
        best = max(best, found, key=lambda each: each.load)
    if best.load == 0:
        raise NoCapacityError(f"the receiver {physics.receiver!r} decodes nothing")
    return best


@lru_cache(maxsize=64)
def peak_with(physics: Physics, most_replicas: int) -> Peak:
    """`peak`, where K is either free or always 1."""
    best = peak(physics)
    return (
        best if best.replicas <= most_replicas else _refined_peak(physics, 1, _survey(physics, 1))
    )


@lru_cache(maxsize=1024)
def _survey(physics: Physics, replicas: int) -> _Survey:
    sampler, most = Sampler(physics, replicas), _HEAVIEST_LOAD * physics.channels // replicas
    senders, heard, fades = [0], [0.0], False
    while not fades and senders[-1] < most:
        senders.append(min(max(int(1.12 * senders[-1]), senders[-1] + 1), most))
        newest = np.array(senders[-1:])
        slots = np.maximum(sampler.slots_in(_SURVEY_SECONDS / 30, newest), 24)
        heard.append(float(sampler.mean_heard(newest, slots)[0]))
        is_loaded = senders[-1] * replicas >= 2 * physics.channels
        fades = is_loaded and max(heard[-2:]) <= _FADED * max(heard)
    return _Survey(np.array(senders), np.array(heard), fades)


def _refined_peak(physics: Physics, replicas: int, survey: _Survey) -> Peak:
    """Sample again around the survey's peak, where the capacity is decided."""
    means = np.geomspace(0.1, survey.senders[-1], 400)
    rough = _poisson_throughput(means, survey.senders, survey.heard)
    # A curve that levels off is served by the fewest transmitters that all but reach its top.
    enough = 1.0 if survey.fades else 0.98
    mean = means[np.argmax(rough >= enough * rough.max())]
    reach = 0.15 * mean + 4 * math.sqrt(mean) + 3
    senders = np.unique(np.linspace(max(mean - reach, 0), mean + reach, 120).astype(np.int64))
    shares = np.exp(-(((senders - mean) / reach * 2) ** 2))
    seconds = _PEAK_SECONDS * min(max(physics.channels / 32, 1), 4) ** 0.75
    sampler = Sampler(physics, replicas)
    heard = sampler.mean_heard(senders, sampler.slots_in(seconds * shares / shares.sum(), senders))
    means = mean * np.linspace(0.85, 1.15, 121)
    throughput = _poisson_throughput(means, senders, heard)
    load = max(throughput.max(), 0.0 if survey.fades else rough.max()) / physics.channels
    return Peak(float(load), replicas, float(means[throughput.argmax()]))


def _poisson_throughput(means: Array, senders: Integers, heard: Array) -> Array:
    """The mean number heard, for each mean of a Poisson number of transmitters."""
    throughput = np.empty(len(means))
    for index, mean in enumerate(means):
        reach = 7 * math.sqrt(mean) + 10
        counts = np.arange(max(int(mean - reach), 0), mean + reach)
        chances = np.exp(xlogy(counts, mean) - mean - gammaln(counts + 1))
        throughput[index] = chances @ np.interp(counts, senders, heard)
    return throughput
