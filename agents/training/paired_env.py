"""The environment of the reward `paired-regret`, which takes two actions in each state."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from stable_baselines3.common.vec_env import VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from .curriculum import TrainingVecEnv
from .paired import PairedRegret
from .recipes import Recipe


class TwinVecEnv(VecEnvWrapper):
    """Shows each lane twice, once in each half of the batch, and goes on with the first action.

    A reward accounts for all that its action causes, so the trainer is never told of an episode's
    end.
    """

    def __init__(self, recipe: Recipe, seed: int) -> None:
        self._lanes = TrainingVecEnv(recipe, seed)
        super().__init__(self._lanes)
        self.num_envs = 2 * recipe.lanes
        self._regret = PairedRegret(recipe.lanes, recipe.regret_weights)
        self._no_infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]

    def reset(self) -> NDArray[np.float32]:
        observations = self._lanes.reset()
        self._begin_episodes(np.ones(len(observations), bool))
        return np.concatenate([observations, observations])

    def step_async(self, actions: NDArray[Any]) -> None:
        self._actions = np.split(actions, 2)

    def step_wait(self) -> VecEnvStepReturn:
        engine = self._lanes.engine
        controls = np.stack([engine.controls(half) for half in self._actions])
        advantages = self._regret.advantages(engine.state, engine.trackers, controls)
        observations, _, dones, _ = self._lanes.step(self._actions[0])
        self._begin_episodes(dones)
        return (
            np.concatenate([observations, observations]),
            np.concatenate([advantages, -advantages], dtype=np.float32),
            np.zeros(self.num_envs, bool),
            self._no_infos,
        )

    def _begin_episodes(self, is_new: NDArray[np.bool_]) -> None:
        for lane in np.flatnonzero(is_new).tolist():
            self._regret.begin_episode(lane, self._lanes.engine.simulator.scenarios[lane])
