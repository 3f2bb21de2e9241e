"""One frame of irregular repetition: the share that is lost, and its limit for many channels."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mcra_gym.scenario.replica_laws import law_table
from mcra_gym.scenario.system import checked_physics
from mcra_gym.slot.sampling import Sampler
from mcra_gym.support import checks
from mcra_gym.support.waiting import waiting

MAX_DEVICES = 20_000
MAX_PLACED = 10**10  # replicas in all frames, which take some minutes


def frame_loss(
    devices: int,
    channels: int,
    error_prob: float,
    replicas: int | Mapping[int, float],
    cancellation: bool = False,
    receiver: Any = None,
    frames: int = 50_000,
) -> float:
    """The share of `devices` transmitters that one slot, or frame, does not deliver.

    It is sampled from a fixed seed. Its relative error is about one over the root of the number of
    frames that lose a device.

    Args:
        devices: the exact number of transmitters.
        channels: M, the channels or the slots of a frame.
        error_prob: γ, the chance that a replica is corrupted.
        replicas: K, or its law as a dict from each K to its chance.
        cancellation: whether the receiver cancels interference.
        receiver: other physics than collisions.
        frames: how many are sampled.

    Examples:
        >>> liva = {2: 0.5, 3: 0.28, 8: 0.22}
        >>> round(theory.frame_loss(160, 200, 0.0, liva, cancellation=True), 2)
        0.04
    """
    physics = checked_physics(channels, error_prob, cancellation, receiver)
    devices = checks.whole_number("devices", devices, 1, min(MAX_DEVICES, 60 * max(channels, 64)))
    chances = _chances(replicas, physics.channels)
    most = len(chances) - 1
    frames = checks.whole_number("frames", frames, 1, MAX_PLACED // (devices * most))
    sampler = Sampler(physics, most, law=chances.cumsum() if chances[most] < 1 else None)
    with waiting("sampling frames"):
        heard = sampler.mean_heard(np.array([devices]), np.array([frames]))
    return float(1 - heard[0] / devices)


def cancellation_threshold(replicas: int | Mapping[int, float]) -> float:
    """The load below which cancellation loses nobody as M → ∞ and γ = 0, by density evolution.

    With Λ the generating function of K, a share x of the replicas stays blocked only if
    x = 1 − exp(−load·Λ'(x)). The threshold is the least load at which some x > 0 does.

    Args:
        replicas: K, or its law as a dict from each K to its chance.

    Examples:
        >>> round(theory.cancellation_threshold({2: 0.5, 3: 0.28, 8: 0.22}), 4)
        0.9386
    """
    chances = _chances(replicas, checks.MAX_CHANNELS)
    if chances[1] > 0:  # two lone replicas can always meet
        return 0.0
    blocked = np.linspace(1e-9, 1 - 1e-9, 200_001)
    slope = np.polynomial.Polynomial(chances).deriv()(blocked)
    with np.errstate(divide="ignore", over="ignore"):
        return float((-np.log1p(-blocked) / slope).min())


def _chances(replicas: int | Mapping[int, float], most: int) -> NDArray[np.float64]:
    if not isinstance(replicas, Mapping):
        replicas = {checks.whole_number("replicas", replicas, 1, most): 1.0}
    chances: NDArray[np.float64] = law_table(replicas, most)[0]
    return chances
