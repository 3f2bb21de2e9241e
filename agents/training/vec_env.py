"""The native Stable-Baselines3 `VecEnv`."""

import dataclasses
import time
from typing import Any

import gymnasium
import numpy as np
from numpy.typing import NDArray
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from mcra_gym.envs.engine import Engine
from mcra_gym.envs.info import single_info
from mcra_gym.envs.lanes import LaneAttributes
from mcra_gym.registration import ENVIRONMENTS
from mcra_gym.rendering import FRAMES_PER_SECOND, RENDER_MODES, Viewer
from mcra_gym.support import checks
from mcra_gym.support.checks import InputError

# Observations, rewards, which episodes are over, and each lane's info.
Advance = tuple[NDArray[np.float32], NDArray[np.float64], NDArray[np.bool_], list[dict[str, Any]]]


def make_vec_env(
    env_id: str = "MCRA-Train-v0", n_envs: int = 1, seed: int | None = None, **keywords: Any
) -> "RandomAccessVecEnv":
    """A native SB3 `VecEnv`, whose lanes are stepped by one kernel call.

    Args:
        env_id: any of the package's ids.
        n_envs: the number of lanes.
        seed: lane i equals the single environment seeded with `seed` + i.
        **keywords: those of `gymnasium.make`.

    Examples:
        >>> mcra_gym.agents.make_vec_env("MCRA-Train-v1", n_envs=16, seed=0).reset().shape
        (16, 38)
    """
    name = checks.one_of("environment id", str(env_id).removeprefix("mcra_gym:"), ENVIRONMENTS)
    time_limit, defaults = ENVIRONMENTS[name]
    keywords = {"max_episode_steps": time_limit, **defaults, **keywords}
    env = RandomAccessVecEnv(n_envs, **keywords)
    env.spec = dataclasses.replace(gymnasium.spec(name), kwargs=keywords)
    env.seed(seed)
    return env


class RandomAccessVecEnv(LaneAttributes, VecEnv):
    def __init__(
        self,
        n_envs: int,
        max_episode_steps: int | None = None,
        render_mode: str | None = None,
        **keywords: Any,
    ) -> None:
        self.engine = engine = Engine(
            n_envs, max_episode_steps, render_mode is not None, **keywords
        )
        if engine.action_mode == "hybrid":
            raise InputError("Stable-Baselines3 takes no Tuple actions: choose another action_mode")
        self.render_mode = render_mode
        self._viewer = None if render_mode is None else Viewer(render_mode, engine.simulator)
        self._label_spaces(engine.observation_space, engine.actions.space)
        super().__init__(engine.lanes, engine.observation_space, engine.actions.space)
        self.metadata: dict[str, Any] = {
            "render_modes": list(RENDER_MODES),
            "render_fps": FRAMES_PER_SECOND,
        }
        self._returns = np.zeros(engine.lanes)
        self._started, self._made_at = False, time.monotonic()
        self.seed()

    def seed(self, seed: int | None = None) -> list[int | None]:
        """Seed the next reset."""
        self._seed_is_random = seed is None
        if seed is None:
            seed = int(np.random.default_rng().integers(2**62))
        seed = checks.whole_number("seed", seed, 0)
        self._seeds = list(range(seed, seed + self.num_envs))
        return self._seeds

    def set_options(self, options: list[dict[str, Any]] | dict[str, Any] | None = None) -> None:
        """Change the scenario from each lane's next episode on. None withdraws such a change."""
        coming, running = self.engine.next_episode, self.engine.simulator.scenarios
        if options:
            coming.change(options)
        else:
            coming.assign({lane: running[lane] for lane in coming.waiting})

    def reset(self) -> NDArray[np.float32]:
        if (seed := self._seeds[0]) is not None and self._seed_is_random:
            self._seed_unseeded(seed)
        elif seed is not None:
            self.engine.seed({lane: seed or 0 for lane, seed in enumerate(self._seeds)})
        self._reset_seeds()
        self._started = True
        observations = self._start(np.ones(self.num_envs, bool))
        if self._viewer:
            self._viewer.record()
        return observations

    def step_async(self, actions: NDArray[Any]) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        if not self._started:
            raise gymnasium.error.ResetNeeded("call reset() before step()")
        observations, rewards, dones, infos = self._advance(self._actions)
        self._returns += rewards
        if np.count_nonzero(dones):  # faster than `any`
            lengths = self.engine.state.seen["slot"]
            seconds = round(time.monotonic() - self._made_at, 6)
            for lane in np.flatnonzero(dones):
                infos[lane] = infos[lane] | {
                    "terminal_observation": observations[lane].copy(),
                    "TimeLimit.truncated": True,
                    "episode": {
                        "r": float(self._returns[lane]),
                        "l": int(lengths[lane]),
                        "t": seconds,
                    },
                }
            observations = self._start(dones)
        if self._viewer:
            self._viewer.record()
        return observations, rewards.astype(np.float32), dones, infos

    def _advance(self, actions: Any) -> Advance:
        observations, rewards, dones, _, (counts, p) = self.engine.step(actions)
        infos = list(map(single_info, counts.T.tolist(), p.tolist()))
        for info in infos:
            info["TimeLimit.truncated"] = False
        if self.engine.simulator.classes:
            self.engine.add_classes(infos, range(self.num_envs))
        return observations, rewards, dones, infos

    def _start(self, mask: NDArray[np.bool_]) -> NDArray[np.float32]:
        observations = self.engine.start(mask)
        self._returns[mask] = 0
        self._note_reset_infos(mask)
        return observations

    def _note_reset_infos(self, mask: NDArray[np.bool_]) -> None:
        for lane in np.flatnonzero(mask).tolist():
            self.reset_infos[lane] = self.engine.lane_info(lane)

    def get_images(self) -> list[Any]:
        return [self._viewer and self._viewer.render(lane) for lane in range(self.num_envs)]

    def render(self, mode: str | None = None) -> Any:
        if self._viewer and self.render_mode != "rgb_array":
            return self._viewer.render(0)
        return super().render(mode)

    def close(self) -> None:
        if self._viewer:
            self._viewer.close()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [self._get(lane, attr_name) for lane in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        """Set `scenario`, one of its keywords or `np_random`, from each lane's next episode on."""
        lanes = self._get_indices(indices)
        self._set(lanes, attr_name, [value] * len(lanes))

    def env_method(
        self,
        method_name: str,
        *method_args: Any,
        indices: VecEnvIndices = None,
        **method_kwargs: Any,
    ) -> list[Any]:
        lanes = self._get_indices(indices)
        return [self._call(lane, method_name, *method_args, **method_kwargs) for lane in lanes]

    def _get_indices(self, indices: VecEnvIndices) -> list[int]:
        lanes = range(self.num_envs)
        return [lanes[index] for index in super()._get_indices(checks.plain(indices))]

    def env_is_wrapped(
        self,
        wrapper_class: type[gymnasium.Wrapper[Any, Any, Any, Any]],
        indices: VecEnvIndices = None,
    ) -> list[bool]:
        # It reports episodes as a Monitor would, which is what SB3 asks this for.
        return [wrapper_class.__name__ == "Monitor" for _ in self._get_indices(indices)]
