"""What a crowd can get through a system's slot. The actions and the prices are fitted to it."""

import math
from typing import NamedTuple

import numpy as np

from mcra_gym.scenario import Scenario, capacity
from mcra_gym.slot.laws import Peak, peak_with
from mcra_gym.slot.receiver import NoCapacityError
from mcra_gym.slot.sampling import Physics, Sampler

_HEAVY_LOAD = 40  # transmitters per channel, for a receiver whose throughput never peaks
_SAMPLED_SECONDS = 0.002  # for each number of transmitters


class Crowd(NamedTuple):
    """The best that can be done while many devices wait."""

    served: float  # devices per slot
    replicas: int
    transmitters: float


def crowd_of(scenario: Scenario) -> Crowd:
    physics = physics_of(scenario)
    best = Peak(capacity(physics.error_prob), 1, physics.channels)
    if physics.is_sampled:
        try:
            best = peak_with(physics, scenario.max_replicas)
        except NoCapacityError:
            senders = _HEAVY_LOAD * physics.channels
            heard = Sampler(physics, 1).mean_heard(np.array([senders]), np.array([100]))[0]
            if heard == 0:
                raise
            best = Peak(heard / physics.channels, 1, senders)
    served = min(best.load * physics.channels, scenario.grants or math.inf)
    return Crowd(served * (1 - scenario.feedback_loss), best.replicas, best.transmitters)


def marginal_replicas(scenario: Scenario, crowd: Crowd) -> float:
    """The replicas that one more device adds at the system's load, with those it makes fail.

    They are counted at K = 1 if that carries the load, and else at the crowd's K.
    """
    rate = min(scenario.mean_load * scenario.channels, 0.8 * crowd.served)
    rate = max(rate, 1e-3 * crowd.served) / (1 - scenario.feedback_loss)
    senders = np.unique(np.linspace(0, crowd.transmitters + 1, 40).astype(np.int64))
    for replicas in (1, crowd.replicas):
        sampler = Sampler(physics_of(scenario), replicas)
        heard = sampler.mean_heard(senders, sampler.slots_in(_SAMPLED_SECONDS, senders))
        if heard.max() > 1.15 * rate:
            break
    fewer, more = np.interp([0.85 * rate, 1.15 * rate], np.maximum.accumulate(heard), senders)
    return float(replicas * max((more - fewer) / (0.3 * rate), 1))


def physics_of(scenario: Scenario) -> Physics:
    channels = round(scenario.mean_channels)
    return Physics(channels, scenario.mean_error_prob, scenario.cancellation, scenario.receiver)
