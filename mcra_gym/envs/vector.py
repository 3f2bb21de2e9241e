"""The native vector environment."""

from collections.abc import Sequence
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import NDArray

from mcra_gym import checks
from mcra_gym.checks import InputError
from mcra_gym.envs.engine import COUNT_KEYS, Engine, Infos
from mcra_gym.envs.single import RandomAccessEnv
from mcra_gym.rendering import Viewer

_MASK_KEYS = tuple(f"_{key}" for key in (*COUNT_KEYS, "p"))


class RandomAccessVectorEnv(VectorEnv[NDArray[np.float32], Any, NDArray[Any]]):
    """`num_envs` lanes of `RandomAccessEnv`, stepped by one kernel call.

    After `reset(seed=n)`, lane i equals the single environment seeded with n + i.
    """

    metadata = RandomAccessEnv.metadata | {"autoreset_mode": AutoresetMode.NEXT_STEP}

    def __init__(
        self,
        num_envs: int = 1,
        max_episode_steps: int | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
        **keywords: Any,
    ) -> None:
        if not isinstance(autoreset_mode, AutoresetMode):
            checks.one_of("autoreset_mode", autoreset_mode, [mode.value for mode in AutoresetMode])
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self.metadata = self.metadata | {"autoreset_mode": self.autoreset_mode}
        self.engine = Engine(num_envs, max_episode_steps, render_mode is not None, **keywords)
        self.scenario = self.engine.scenario
        self.num_envs = self.engine.lanes
        self.single_observation_space = self.engine.observation_space
        self.single_action_space = self.engine.actions.space
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.render_mode = render_mode
        self._viewer = None if render_mode is None else Viewer(render_mode, self.engine.simulator)
        self._observations: NDArray[np.float32] | None = None  # for lanes that a reset leaves alone
        self._everyone = np.ones(self.num_envs, bool)

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[NDArray[np.float32], dict[str, Any]]:
        mask = self._reset_mask(options)
        seeds = self._lane_seeds(seed)
        if seeds[0] is not None:
            super().reset(seed=seeds[0])
        if self._observations is None:
            spares = self.np_random.integers(2**63, size=self.num_envs).tolist()
            seeds = [spare if s is None else s for s, spare in zip(seeds, spares, strict=True)]
            self._observations = self.engine.new_observations()
        chosen = {lane: s for lane, s in enumerate(seeds) if s is not None and mask[lane]}
        self.engine.simulator.seed(list(chosen.values()), list(chosen))
        self.engine.start(mask, self._observations)
        if self._viewer:
            self._viewer.record(mask)
        return self._observations.copy(), self._info_dict(self.engine.infos(), mask)

    def step(
        self, actions: Any
    ) -> tuple[
        NDArray[np.float32],
        NDArray[np.float64],
        NDArray[np.bool_],
        NDArray[np.bool_],
        dict[str, Any],
    ]:
        if self._observations is None:
            raise gymnasium.error.ResetNeeded("call reset() before step()")
        engine, mode = self.engine, self.autoreset_mode
        if mode is AutoresetMode.DISABLED and engine.state.seen["slot"].max() >= engine.time_limit:
            raise gymnasium.error.ResetNeeded(
                "a lane was truncated and autoreset is disabled: "
                "call reset(options={'reset_mask': truncated})"
            )
        observations, rewards, truncated, finished, infos = engine.step(actions)
        final: dict[str, Any] = {}
        if finished and mode is AutoresetMode.SAME_STEP:
            final = self._final_infos(observations, infos, truncated)
            engine.start(truncated, observations)
            infos = engine.infos()
        if self._viewer:
            self._viewer.record()
        self._observations[:] = observations
        info = self._info_dict(infos)
        info.update(final)
        return observations, rewards, np.zeros(self.num_envs, bool), truncated, info

    def render(self) -> tuple[Any, ...] | None:
        viewer = self._viewer
        return tuple(viewer.render(lane) for lane in range(self.num_envs)) if viewer else None

    def close_extras(self, **kwargs: Any) -> None:
        if getattr(self, "_viewer", None) and self._viewer:
            self._viewer.close()

    def _info_dict(self, arrays: Infos, mask: NDArray[np.bool_] | None = None) -> dict[str, Any]:
        counts, p = arrays
        if mask is not None:
            counts, p = counts * mask, p * mask
        infos: dict[str, Any] = dict.fromkeys(
            _MASK_KEYS, (self._everyone if mask is None else mask).copy()
        )
        for row, key in enumerate(COUNT_KEYS):
            infos[key] = counts[row]
        infos["p"] = p
        return infos

    def _final_infos(
        self, observations: NDArray[np.float32], infos: Infos, truncated: NDArray[np.bool_]
    ) -> dict[str, Any]:
        final_observations = np.full(self.num_envs, None)
        for lane in np.flatnonzero(truncated):
            final_observations[lane] = observations[lane].copy()
        return {
            "final_obs": final_observations,
            "_final_obs": truncated.copy(),
            "final_info": self._info_dict(infos, truncated),
            "_final_info": truncated.copy(),
        }

    def _reset_mask(self, options: dict[str, Any] | None) -> NDArray[np.bool_]:
        mask = np.asarray((options or {}).get("reset_mask", self._everyone))
        if mask.dtype != bool or mask.shape != (self.num_envs,):
            raise InputError(f"reset_mask must be {self.num_envs} booleans, got {mask!r}")
        if self._observations is None and not mask.all():
            raise InputError("the first reset must reset every lane, so it takes no reset_mask")
        return mask

    def _lane_seeds(self, seed: int | Sequence[int | None] | None) -> list[int | None]:
        if seed is None:
            return [None] * self.num_envs
        if not isinstance(seed, Sequence | np.ndarray):
            first = checks.whole_number("seed", seed, 0)
            return list(range(first, first + self.num_envs))
        if len(seed) != self.num_envs:
            raise InputError(f"seed must be one number or {self.num_envs}, got {len(seed)}")
        return [None if s is None else checks.whole_number("seed", s, 0) for s in seed]
