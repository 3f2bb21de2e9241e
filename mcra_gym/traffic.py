"""Traffic that ends: 3GPP bursts, traces, and users' arrays and functions."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from mcra_gym.checks import InputError, one_of, real_number, whole_number
from mcra_gym.traces import MAX_SLOTS, Trace

MAX_DEVICES = 10**9

# 3GPP TR 37.868 at 5 ms a slot: (alpha, beta) of the activation time's Beta law, and its slots.
BURST_MODELS = {"uniform": (1, 1, 12_000), "beta": (3, 4, 2_000)}


@dataclass(frozen=True, eq=False)
class Schedule:
    """What arrives in each of `slots`; nothing arrives in the others.

    A value is a number of devices (`counts`), the mean of a Poisson number (`means`), or the
    chance that a device which has not yet arrived does so (`hazards`).
    """

    kind: Literal["counts", "means", "hazards"]
    slots: NDArray[np.int64]
    values: NDArray[np.float64]
    duration: int
    devices: float  # expected arrivals in one pass

    def digest(self) -> str:
        header = f"{self.kind} {self.duration} {self.devices}".encode()
        return hashlib.sha256(header + self.slots.tobytes() + self.values.tobytes()).hexdigest()


def make_schedule(traffic: Any, devices: int | None, duration: int | None) -> Schedule | None:
    """The schedule of a scenario's traffic, or None for steady Poisson traffic."""
    if isinstance(traffic, str):
        one_of("traffic", traffic, ["poisson", *BURST_MODELS])
        if traffic in BURST_MODELS:
            return _burst(traffic, devices, duration)
    if devices is not None:
        raise InputError("devices applies only to traffic='uniform' or traffic='beta'")
    if callable(traffic):
        return _poisson_means(traffic, duration)
    if duration is not None:
        raise InputError("duration applies only to traffic that is 'uniform', 'beta' or a function")
    if isinstance(traffic, Trace):
        slots, counts = np.array(traffic.slots), traffic.counts.astype(np.float64)
        return Schedule("counts", slots, counts, traffic.duration, traffic.arrivals)
    return None


def _burst(model: str, devices: int | None, duration: int | None) -> Schedule:
    from scipy.special import betainc

    alpha, beta, standard_duration = BURST_MODELS[model]
    devices = whole_number("devices", devices, 1, MAX_DEVICES)
    slots = _slots(standard_duration if duration is None else duration)
    still_to_come = betainc(beta, alpha, np.linspace(1, 0, len(slots) + 1))
    hazards = np.clip(1 - still_to_come[1:] / still_to_come[:-1], 0, 1)
    return Schedule("hazards", slots, hazards, len(slots), devices)


def _poisson_means(mean_of_slot: Callable[[int], float], duration: int | None) -> Schedule:
    slots = _slots(duration)
    means = [real_number(f"traffic({t})", mean_of_slot(t), 0, 1e6) for t in range(len(slots))]
    return Schedule("means", slots, np.array(means), len(slots), sum(means))


def _slots(duration: int | None) -> NDArray[np.int64]:
    return np.arange(whole_number("duration", duration, 1, MAX_SLOTS), dtype=np.int64)
