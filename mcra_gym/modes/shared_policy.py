"""Turns a policy for the devices' environments into a device policy."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mcra_gym.control import Setting
from mcra_gym.control.devices import DevicePolicy, DeviceView
from mcra_gym.control.loading import model_behind
from mcra_gym.modes.device_modes import DEVICE_NAMES, identities, observations_of
from mcra_gym.support.checks import InputError
from mcra_gym.support.generators import borrowed_generators


class SharedPolicy(DevicePolicy):
    """A device policy from a function that maps a batch of observations to a batch of actions.

    The batch has a row for each lane and device, in that order, as the devices' environments would
    show it. The function should sample its actions. For each call, the global generators of
    `random`, NumPy and torch are seeded from the run, and restored afterwards.
    """

    def __init__(self, predict: Callable[[NDArray[np.float32]], Any]) -> None:
        if not callable(predict) or model_behind(predict) is not None:
            raise InputError(
                "SharedPolicy takes a function of your own from observations to actions, got "
                f"{predict!r}. An SB3 model is a device policy as it is"
            )
        self.predict = predict

    def reset(self, setting: Setting, lanes: int) -> None:
        self._identities = identities(setting)

    def act(self, view: DeviceView) -> Any:
        batch = observations_of(view, self._identities).reshape(-1, len(DEVICE_NAMES))
        with borrowed_generators(int(view.random.integers(2**62))):
            actions = self.predict(batch)
        if isinstance(actions, tuple) or np.shape(actions)[:1] != (len(batch),):
            raise InputError(
                f"predict must return an action for each of the {len(batch):,} observations, "
                f"got {actions!r:.100}"
            )
        return np.asarray(actions).reshape(*view.shape, *np.shape(actions)[1:])
