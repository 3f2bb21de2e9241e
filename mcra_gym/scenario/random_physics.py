"""Laws that draw a system's physics as well as its load, which is a share of that capacity."""

import random
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from mcra_gym.receivers import Capture, Decoding, Jammer, PowerLevels
from mcra_gym.scenario.coverage import Coverage, Span
from mcra_gym.scenario.system import capacity
from mcra_gym.slot.receiver import Receiver, Slot

Chance = Callable[[], float]  # uniform in [0, 1)
Keywords = dict[str, Any]

# A capacity takes some tenths of a second to sample, so training draws from so many physics.
_TRAINING_PHYSICS, _USERS_PHYSICS = 720, 64
_GRADUAL_PHYSICS = 80  # of those, so many have a receiver that no suite holds
_TRAINING_CHANNELS = [round(4 * 16 ** (step / 15)) for step in range(16)]
_FIRST_SEED = 2**42  # far from the seeds that people type for a suite
_USERS_SHARE = 1 / 3

_EITHER = Span(False, True)
PHYSICS_COVERAGE = Coverage(
    *("initial_backlog", "receiver", "utilization_range"),
    utilization=Span(0.03, 0.93, or_none=True),
    channels=Span(4, 64),
    error_prob=Span(0, 0.5),
    cancellation=_EITHER,
    errors_as_collisions=_EITHER,
    collisions_as_idle=_EITHER,
    feedback_delay=Span(0, 4),
    feedback_interval=Span(1, 8),
)


def any_physics(chance: Chance) -> Keywords:
    """The suite `any-physics` is 32 of its draws, so it must never change."""
    physics = _physics(chance, round(4 * 16 ** chance()), round(0.5 * chance(), 3))
    return physics | _load(chance, physics, 0.05 + 0.85 * chance()) | _feedback(chance, 1 / 8)


def broad_physics(chance: Chance, receiver: Receiver | None = None) -> Keywords:
    """`any_physics` with wider ends, twice as many deaf cells, and perhaps a user's receiver."""
    if receiver and chance() < _USERS_SHARE:
        physics = _training_physics(int(_USERS_PHYSICS * chance()))
        physics = physics | {"receiver": receiver, "cancellation": False}
    else:
        physics = _training_physics(int(_TRAINING_PHYSICS * chance()))
    return physics | _load(chance, physics, 0.03 + 0.9 * chance()) | _feedback(chance, 1 / 4)


@lru_cache(maxsize=_TRAINING_PHYSICS)
def _training_physics(number: int) -> Keywords:
    chance = random.Random(_FIRST_SEED + number).random
    channels = _TRAINING_CHANNELS[number % len(_TRAINING_CHANNELS)]
    physics = _physics(chance, channels, round(max(0.6 * chance() - 0.06, 0), 3))
    if number < _GRADUAL_PHYSICS:
        second, leak = (round(max(top * (1.4 * chance() - 0.4), 0), 2) for top in (0.9, 0.5))
        gradual = Receiver(_gradual, 0, 64, {"second": second, "leak": leak})
        physics |= {"receiver": gradual.snapshot(), "cancellation": False}
    return physics


def _gradual(slot: Slot, memory: Any, random: Any, second: float, leak: float) -> Decoding:
    """A replica may outlive others on its channel, and those on other channels disturb it."""
    load = np.bincount(slot.channel, minlength=slot.channels)
    sharing = load[slot.channel] - 1
    elsewhere = (len(sharing) - 1 - sharing) / slot.channels
    chances = second ** (sharing * sharing) * np.exp(-leak * elsewhere)
    return load, slot.intact & (random.random(len(sharing)) < chances)


def _physics(chance: Chance, channels: int, error_prob: float) -> Keywords:
    def whole(low: int, high: int) -> int:
        return low + int((high - low + 1) * chance())

    kind, receiver = ("collisions", "capture", "levels", "jammer", "cancelling")[whole(0, 4)], None
    if kind == "capture":
        receiver = Capture(whole(8, 25), whole(1, 8), successive=chance() < 0.5).snapshot()
    elif kind == "levels":
        receiver = PowerLevels(whole(2, 4)).snapshot()
    elif kind == "jammer":
        jammed = max(round((0.1 + 0.4 * chance()) * channels), 1)
        receiver = Jammer(jammed, round(0.005 * 20 ** chance(), 3)).snapshot()
    decoding = {"receiver": receiver, "cancellation": kind == "cancelling"}
    return {"channels": channels, "error_prob": error_prob} | decoding


def _load(chance: Chance, physics: Keywords, share: float) -> Keywords:
    """In a quarter of the draws it changes as the episode runs, and `share` is its upper end."""
    limit = capacity(**physics)
    if chance() < 0.75:
        return {"traffic": "poisson", "load": round(share * limit, 4)}
    ends = (end * limit / capacity(physics["error_prob"]) for end in (min(0.05, share), share))
    return {"traffic": "poisson", "utilization_range": tuple(round(end, 3) for end in ends)}


def _feedback(chance: Chance, deaf_share: float) -> Keywords:
    delay, interval = 1 + int(4 * chance()), 2 + int(7 * chance())
    return {
        "errors_as_collisions": chance() < deaf_share,
        "collisions_as_idle": chance() < deaf_share,
        "feedback_delay": delay if chance() < 1 / 5 else 0,
        "feedback_interval": interval if chance() < 1 / 5 else 1,
    }
