"""Notices a device policy whose actions rest on what other devices know.

A view holds all devices in one array, so a sort or a sum along it is an easy mistake. It would make
a central scheduler pass for a distributed policy.
"""

import copy
from typing import Any

import numpy as np

from mcra_gym.channel.choosing import OWN
from mcra_gym.channel.state import SEEN
from mcra_gym.control import Setting
from mcra_gym.control.devices import DevicePolicy, DeviceView, as_choices, population_of
from mcra_gym.control.loading import is_oracle
from mcra_gym.scenario import Scenario
from mcra_gym.support.generators import borrowed_generators

_LANES, _SLOTS = 2, 24


def sees_hidden_state(controller: Any, scenario: Scenario) -> bool:
    """Whether its results are an oracle's: because it says so, or because it peeks."""
    if is_oracle(controller):
        return True
    return isinstance(controller, DevicePolicy) and peeks(controller, Setting.of(scenario))


def peeks(policy: DevicePolicy, setting: Setting) -> bool:
    """Whether the even devices act otherwise when only the odd ones are shown another history.

    It is False where that cannot be told: if the policy cannot be copied, does not repeat itself,
    or draws a different amount of random numbers.
    """
    try:
        first, again, other = (_history(copy.deepcopy(policy), setting, seed) for seed in (1, 1, 2))
    except Exception:  # the scored run reports it, on real observations
        return False
    if first != again:
        return False
    for (actions, drawn), (other_actions, other_drawn) in zip(first, other, strict=True):
        if drawn != other_drawn:
            return False
        if actions != other_actions:
            return True
    return False


def _history(policy: DevicePolicy, setting: Setting, odd_seed: int) -> list[tuple[bytes, Any]]:
    """For each made-up slot, the even devices' actions and the state of the view's generator."""
    even, odd, random = (np.random.default_rng(seed) for seed in (0, odd_seed, 3))
    history, shape = [], (_LANES, population_of(setting))
    with borrowed_generators(0):
        policy.reset(setting, _LANES)
        for slot in range(_SLOTS):
            own, seen = _made_up(even, shape, slot), np.zeros(_LANES, SEEN)
            own[:, 1::2] = _made_up(odd, shape, slot)[:, 1::2]
            seen["slot"], seen["idle"], seen["channels"] = slot, setting.channels, setting.channels
            choices = as_choices(policy.act(DeviceView(own, seen, random)), shape, setting.channels)
            drawn = random.bit_generator.state, np.random.random()  # noqa: NPY002
            history.append((choices[:, ::2].tobytes(), drawn))
    return history


def _made_up(random: np.random.Generator, shape: tuple[int, int], slot: int) -> Any:
    own = np.zeros(shape, OWN)
    own["age"], own["has_message"] = random.integers(1, slot + 2, shape), random.random(shape) < 0.7
    own["waited"] = random.integers(own["age"]) * own["has_message"]
    own["sent"] = (random.random(shape) < 0.5) * (slot > 0)
    own["acknowledged"] = own["sent"] * (random.random(shape) < 0.5)
    return own
