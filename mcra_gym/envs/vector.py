"""The native vector environment."""

from collections.abc import Mapping, Sequence
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import NDArray

from mcra_gym.envs.engine import Engine
from mcra_gym.envs.info import INFO_KEYS, Infos, vector_info
from mcra_gym.envs.lanes import LaneAttributes
from mcra_gym.envs.single import RandomAccessEnv
from mcra_gym.rendering import Viewer
from mcra_gym.scenario.options import SEQUENCE_KEYWORDS
from mcra_gym.support import checks
from mcra_gym.support.checks import InputError

Array = NDArray[Any]


class RandomAccessVectorEnv(LaneAttributes, VectorEnv[NDArray[np.float32], Any, NDArray[Any]]):
    """`num_envs` lanes of `RandomAccessEnv`, stepped by one kernel call.

    After `reset(seed=n)`, lane i equals the single environment seeded with n + i. Its `options`
    hold for the lanes that it resets, and may give each lane a value of its own.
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
        self.num_envs = self.engine.lanes
        self.single_observation_space = self.engine.observation_space
        self.single_action_space = self.engine.actions.space
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._label_spaces(self.single_observation_space, self.single_action_space)
        self._label_spaces(self.observation_space, self.action_space)
        self.render_mode = render_mode
        self._viewer = None if render_mode is None else Viewer(render_mode, self.engine.simulator)
        self._started = False
        self._all_lanes = np.ones(self.num_envs, bool)
        self._all_masks = np.ones((len(INFO_KEYS), self.num_envs), bool)

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | Sequence[dict[str, Any] | None] | None = None,
    ) -> tuple[NDArray[np.float32], dict[str, Any]]:
        mask = self._all_lanes
        if isinstance(options, Mapping) and "reset_mask" in options:
            mask = self._reset_mask(options["reset_mask"])
            options = {name: value for name, value in options.items() if name != "reset_mask"}
        seeds = self._lane_seeds(seed)
        self.engine.next_episode.change(options, np.flatnonzero(mask).tolist())
        if seeds[0] is not None:
            super().reset(seed=seeds[0])
        if not self._started:
            if seed is None:
                self._seed_unseeded(self.np_random_seed)
            else:
                spares = self.np_random.integers(2**63, size=self.num_envs).tolist()
                seeds = [spare if s is None else s for s, spare in zip(seeds, spares, strict=True)]
        self.engine.seed({lane: s for lane, s in enumerate(seeds) if s is not None and mask[lane]})
        observations = self.engine.start(mask)
        self._started = True
        if self._viewer:
            self._viewer.record(mask)
        return observations, self._info_dict(self.engine.infos(), mask)

    def step(self, actions: Any) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        if not self._started:
            raise gymnasium.error.ResetNeeded("call reset() before step()")
        engine, mode = self.engine, self.autoreset_mode
        if mode is AutoresetMode.DISABLED and engine.state.seen["slot"].max() >= engine.time_limit:
            raise gymnasium.error.ResetNeeded(
                "a lane was truncated and autoreset is disabled: "
                "call reset(options={'reset_mask': truncated})"
            )
        observations, rewards, truncated, finished, infos = engine.step(actions)
        final = None
        if finished and mode is AutoresetMode.SAME_STEP:
            final = self._final_infos(observations, infos, truncated)
            observations = engine.start(truncated)
            infos = engine.infos()
        if self._viewer:
            self._viewer.record()
        info = self._info_dict(infos) | final if final else self._info_dict(infos)
        return observations, rewards, np.zeros(self.num_envs, bool), truncated, info

    def render(self) -> tuple[Any, ...] | None:
        if not self._viewer:
            self._frame(0)  # warns
            return None
        return self.call("render")

    def call(self, name: str, *args: Any, **kwargs: Any) -> tuple[Any, ...]:
        """Each lane's attribute `name`, called if it is a method."""
        return tuple(self._call(lane, name, *args, **kwargs) for lane in range(self.num_envs))

    def get_attr(self, name: str) -> tuple[Any, ...]:
        return self.call(name)

    def set_attr(self, name: str, values: Any) -> None:
        """Set `scenario`, one of its keywords or `np_random`, from each lane's next episode on.

        A list or tuple holds a value for each lane.
        """
        is_column = isinstance(values, np.ndarray) and name not in SEQUENCE_KEYWORDS
        if not (isinstance(values, list | tuple) or (is_column and values.ndim)):
            values = [values] * self.num_envs
        if len(values) != self.num_envs:
            raise InputError(
                f"a list or tuple must hold a value for each of the {self.num_envs} lanes, "
                f"got {len(values)}"
            )
        self._set(range(self.num_envs), name, list(values))

    def close_extras(self, **kwargs: Any) -> None:
        if self._viewer:
            self._viewer.close()

    def _info_dict(self, arrays: Infos, mask: NDArray[np.bool_] | None = None) -> dict[str, Any]:
        info = self._masked(arrays, mask)
        if self.engine.simulator.classes:
            classes: dict[str, Any] = {}
            for name, own in self.engine.class_infos().items():
                classes |= {name: self._masked(own, mask), f"_{name}": info["_p"].copy()}
            info |= {"classes": classes, "_classes": info["_p"].copy()}
        return info

    def _masked(self, arrays: Infos, mask: NDArray[np.bool_] | None) -> dict[str, Any]:
        (counts, p), masks = arrays, self._all_masks.copy()
        if mask is not None:
            counts, p, masks = counts * mask, p * mask, masks & mask
        return vector_info(counts, p, masks)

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

    def _reset_mask(self, given: Any) -> NDArray[np.bool_]:
        mask = np.asarray(given)
        if mask.dtype != bool or mask.shape != (self.num_envs,):
            raise InputError(f"reset_mask must be {self.num_envs} booleans, got {mask!r}")
        if not self._started and not mask.all():
            raise InputError("the first reset must reset every lane, so it takes no reset_mask")
        return mask

    def _lane_seeds(self, seed: int | Sequence[int | None] | None) -> list[int | None]:
        if seed is None:
            return [None] * self.num_envs
        if not isinstance(seeds := checks.plain(seed), list):
            first = checks.whole_number("seed", seed, 0)
            return list(range(first, first + self.num_envs))
        if len(seeds) != self.num_envs:
            raise InputError(f"seed must be one number or {self.num_envs}, got {len(seeds)}")
        return [None if s is None else checks.whole_number("seed", s, 0) for s in seeds]
