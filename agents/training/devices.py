"""The Stable-Baselines3 `VecEnv` for devices that share their weights."""

import time
from typing import Any

import numpy as np
from numpy.typing import NDArray
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from mcra_gym.envs.devices import DeviceVectorEnv
from mcra_gym.rendering import FRAMES_PER_SECOND, RENDER_MODES
from mcra_gym.support.checks import InputError


class DeviceVecEnv(VecEnv):
    """Each learning device of each lane is one of SB3's environments, so one network serves all.

    `lanes` and `keywords` are those of `mcra_gym.DeviceVectorEnv`, and `seed` seeds the lanes.
    The return that it logs for an episode is the mean of the lane's devices. SB3 looks at only a
    few of its environments, and would otherwise take a few devices for all.
    """

    def __init__(self, lanes: int = 1, seed: int | None = None, **keywords: Any) -> None:
        self.native = native = DeviceVectorEnv(lanes, **keywords)
        devices = native.lanes * len(native.learners)
        super().__init__(devices, native.single_observation_space, native.single_action_space)
        self.metadata: dict[str, Any] = {
            "render_modes": list(RENDER_MODES),
            "render_fps": FRAMES_PER_SECOND,
        }
        self._returns, self._made_at = np.zeros(native.lanes), time.monotonic()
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
        self._returns += rewards.mean(axis=1)
        observations, rewards = observations.reshape(self.num_envs, -1), rewards.ravel()
        infos: list[dict[str, Any]] = [{"TimeLimit.truncated": is_over} for _ in rewards]
        if is_over:
            episode = {"l": self.native.slot, "t": round(time.monotonic() - self._made_at, 6)}
            returns = self._returns.repeat(len(self.native.learners)).tolist()
            for info, last, total in zip(infos, observations, returns, strict=True):
                info |= {"terminal_observation": last, "episode": episode | {"r": total}}
            self._returns[:] = 0
            observations = self.native.reset()[0].reshape(self.num_envs, -1)
        return observations, rewards.astype(np.float32), np.full(self.num_envs, is_over), infos

    def get_images(self) -> list[Any]:
        """For each device, the frame of its lane."""
        frames = map(self.native.render, range(self.native.lanes))
        return [frame for frame in frames for _ in self.native.learners]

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
