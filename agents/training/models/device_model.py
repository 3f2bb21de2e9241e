"""A Stable-Baselines3 model that devices share, as a device policy."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mcra_gym.control import Setting
from mcra_gym.control.devices import population_of
from mcra_gym.modes.device_modes import DEVICE_ACTION_MODES, device_action_space
from mcra_gym.modes.shared_policy import SharedPolicy
from mcra_gym.support.checks import InputError

from .wrappers import Wrapping


class DeviceModel(SharedPolicy):
    """It samples its actions: the likeliest of a policy that sends at random is often silence."""

    _memory: Any = None  # of a recurrent network

    def __init__(self, model: Any, wrapping: Wrapping) -> None:
        self.network = getattr(model, "policy", model)  # a model also holds its environment
        self.wrapping = wrapping

    def predict(self, observations: NDArray[np.float32]) -> Any:
        return self.wrapping.apply(self._sample, observations)

    def reset(self, setting: Setting, lanes: int) -> None:
        super().reset(setting, lanes)
        self._memory, space = None, self.network.action_space
        if all(
            space != device_action_space(mode, setting.channels) for mode in DEVICE_ACTION_MODES
        ):
            raise InputError(
                f"this model has the actions {space}, which do not fit {setting.channels} channels"
            )
        self.wrapping.reset(setting, lanes * population_of(setting))

    def _sample(self, observations: Any) -> Any:
        actions, self._memory = self.network.predict(
            observations, self._memory, deterministic=False
        )
        return actions
