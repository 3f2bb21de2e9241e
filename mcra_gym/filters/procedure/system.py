"""The rules of the procedure, in the form that the Planner's kernels read."""

import math

import numpy as np
from numpy.typing import NDArray

from mcra_gym.control import Setting
from mcra_gym.filters.procedure import constants
from mcra_gym.filters.tracking import PRIOR_ERROR_PROB
from mcra_gym.support.jit import Record, inline, record_type

BY_STAGE = f"({constants.MOST_STAGES},)f8"

SYSTEM = record_type(
    channels="f8",  # of the slot at hand, as is `error_prob`
    error_prob="f8",
    stages="i8",
    max_attempts="f8",  # infinite if there is no limit, as are `lifetime` and `grants`
    lifetime="f8",
    grants="f8",
    last_drop_prob="f8",  # that a failure in the last stage is a device's last
    retry_slots="f8",  # from one attempt to the next at p = 1, on average
    expiry_probs=f"({constants.AGE_STEPS + 2},)f8",  # by the mean age of the waiting devices
    barring_slots="f8",
    feedback_loss="f8",
    drop_penalty="f8",
    energy_price="f8",
    known_rate="f8",  # NaN if it is hidden
    jump_prob="f8",  # that a hidden rate takes a new value in a slot, if the traffic declares that
    power_ramping="?",
    errors_as_collisions="?",
    collisions_as_idle="?",
)


def new_system(setting: Setting, load_memory: float | None) -> NDArray[np.void]:
    """An array of one record. It starts with a typical M and γ."""
    system, attempts = np.zeros(1, SYSTEM), setting.max_attempts or math.inf
    system["channels"] = sum(setting.channel_range) // 2
    system["error_prob"] = PRIOR_ERROR_PROB if setting.error_prob is None else setting.error_prob
    # Without a limit, devices differ only by their power, and five steps of that are enough.
    stages = min(setting.max_attempts or (5 if setting.power_ramping else 2), constants.MOST_STAGES)
    system["stages"], system["max_attempts"] = stages, attempts
    system["last_drop_prob"] = 1 / (attempts - stages + 1)
    system["lifetime"], system["grants"] = setting.lifetime or math.inf, setting.grants or math.inf
    system["retry_slots"] = 1 + sum(setting.backoff or (0, 0)) / 2
    system["barring_slots"] = setting.barring_slots or 0
    system["known_rate"] = math.nan if setting.load is None else setting.load * setting.channels
    system["jump_prob"] = 1 / load_memory if load_memory else 0
    if setting.lifetime:
        system["expiry_probs"] = _expiry_probs(setting.lifetime)
    for name in ("feedback_loss", "drop_penalty", "energy_price", "power_ramping"):
        system[name] = getattr(setting, name)
    system["errors_as_collisions"] = setting.errors_as_collisions
    system["collisions_as_idle"] = setting.collisions_as_idle
    return system


def _expiry_probs(lifetime: int) -> NDArray[np.float64]:
    """The share of waiting devices in their last slot, as their mean age goes from least to most.

    Ages are taken to follow a truncated geometric law, as they do under a steady rate of service.
    """
    if lifetime <= 2:
        return np.ones(constants.AGE_STEPS + 2)
    places = np.linspace(0, 1, min(lifetime - 1, 200))  # the ages, or groups of them
    weights = np.exp(np.sinh(np.linspace(-6, 6, 121))[:, None] * places)
    laws = weights / weights.sum(axis=1, keepdims=True)
    oldest = laws[:, -1] * len(places) / (lifetime - 1)
    shares: NDArray[np.float64] = np.interp(
        np.arange(constants.AGE_STEPS + 2) / constants.AGE_STEPS, laws @ places, oldest
    )
    return shares


@inline
def longest_stay(system: Record) -> float:
    """The slots after which a device that never gets through is dropped, at p = 1."""
    return float(min(system.max_attempts * system.retry_slots, system.lifetime))
