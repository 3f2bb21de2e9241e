"""Stable-Baselines3 for devices that share their weights: a `VecEnv`, and scoring the model."""

import os
import time
from typing import Any

import numpy as np
from numpy.typing import NDArray
from stable_baselines3.common.vec_env import VecCheckNan, VecEnv, VecEnvWrapper, VecMonitor
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from mcra_gym.control import Setting
from mcra_gym.envs.devices import DeviceVectorEnv
from mcra_gym.modes.device_modes import DEVICE_ACTION_MODES, device_action_space
from mcra_gym.modes.shared_policy import SharedPolicy
from mcra_gym.support.checks import InputError

from .models.archives import load_model


class DeviceVecEnv(VecEnv):
    """Each learning device of each lane is one of SB3's environments, so one network serves all.

    `lanes` and `keywords` are those of `mcra_gym.DeviceVectorEnv`, and `seed` seeds the lanes.
    """

    def __init__(self, lanes: int = 1, seed: int | None = None, **keywords: Any) -> None:
        self.native = native = DeviceVectorEnv(lanes, **keywords)
        devices = native.lanes * len(native.learners)
        super().__init__(devices, native.single_observation_space, native.single_action_space)
        self._returns, self._made_at = np.zeros(devices), time.monotonic()
        self._seeds[0] = seed

    def reset(self) -> NDArray[np.float32]:
        if any(self._options):
            raise InputError("the devices' environment takes no options: make a new one")
        observations, _ = self.native.reset(seed=self._seeds[0])
        self._reset_seeds()
        self._returns[:] = 0
        return observations.reshape(self.num_envs, -1)

    def step_async(self, actions: NDArray[Any]) -> None:
        self._actions = np.reshape(actions, (self.native.lanes, -1, *np.shape(actions)[1:]))

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, _, is_over, _ = self.native.step(self._actions)
        observations, rewards = observations.reshape(self.num_envs, -1), rewards.ravel()
        self._returns += rewards
        infos: list[dict[str, Any]] = [{"TimeLimit.truncated": is_over} for _ in rewards]
        if is_over:
            episode = {"l": self.native.slot, "t": round(time.monotonic() - self._made_at, 6)}
            for info, last, total in zip(infos, observations, self._returns.tolist(), strict=True):
                info |= {"terminal_observation": last, "episode": episode | {"r": total}}
            self._returns[:] = 0
            observations = self.native.reset()[0].reshape(self.num_envs, -1)
        return observations, rewards.astype(np.float32), np.full(self.num_envs, is_over), infos

    def render(self, mode: str | None = None) -> Any:
        return self.native.render()

    def close(self) -> None:
        self.native.close()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self.native, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        raise InputError(f"cannot set {attr_name!r}: make a new environment")

    def env_method(self, method_name: str, *arguments: Any, **keywords: Any) -> list[Any]:
        raise AttributeError(f"cannot call {method_name!r} device by device: call it on .native")

    def env_is_wrapped(self, wrapper_class: type[Any], indices: VecEnvIndices = None) -> list[bool]:
        # It reports episodes as a Monitor would, which is what SB3 asks this for.
        return [wrapper_class.__name__ == "Monitor" for _ in self._get_indices(indices)]


class DeviceModel(SharedPolicy):
    """An SB3 model, its policy or its `.zip`, as a device policy that samples its actions.

    The likeliest action of a policy that sends at random is often silence.
    """

    _memory: Any = None  # of a recurrent network

    def __init__(self, model: Any) -> None:
        model = load_model(os.fspath(model)) if isinstance(model, os.PathLike) else model
        _refuse_wrapped(model)
        self.network = getattr(model, "policy", model)  # a model also holds its environment

    def predict(self, observations: NDArray[np.float32]) -> Any:
        actions, self._memory = self.network.predict(
            observations, self._memory, deterministic=False
        )
        return actions

    def reset(self, setting: Setting, lanes: int) -> None:
        super().reset(setting, lanes)
        self._memory, space = None, self.network.action_space
        if all(
            space != device_action_space(mode, setting.channels) for mode in DEVICE_ACTION_MODES
        ):
            raise InputError(
                f"this model has the actions {space}, which do not fit {setting.channels} channels"
            )


def _refuse_wrapped(model: Any) -> None:
    """Scoring applies no wrapper, so the network would be shown what it was not trained on."""
    env, names = getattr(model, "env", None), []
    if env is None and getattr(model, "_last_original_obs", None) is not None:
        names.append("VecNormalize")  # a file does not tell whether it scaled only the rewards
    while isinstance(env, VecEnvWrapper):
        is_harmless = type(env) in (VecMonitor, VecCheckNan) or vars(env).get("norm_obs") is False
        names += [type(env).__name__] * (not is_harmless)
        env = env.venv
    if names:
        raise InputError(
            f"this model was trained behind {', '.join(names)}, which scoring does not apply: pass "
            "mcra_gym.SharedPolicy(function), with a function that applies it and then the model"
        )
