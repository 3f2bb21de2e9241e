"""The environment that recipes train in: each episode draws its own system and start."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .announcement_step import announce
from .practice_lanes import set_starts
from .recipes import PAIRED, SAMPLED_REWARDS, Recipe
from .regret import AnnouncementRegret
from .vec_env import Advance, RandomAccessVecEnv

# Draws overshoot their range by this share of it and are clipped, so that its ends come up often.
_OVERSHOOT = 0.05
_LEAST_UTILIZATION = 0.005  # an episode with no traffic teaches nothing
# In drawn systems, episodes end only every so many steps, since starting many at once is cheaper.
_STEPS_BETWEEN_ENDS = 10


class TrainingVecEnv(RandomAccessVecEnv):
    """One step is one announcement, which under `feedback_interval` lasts several slots."""

    def __init__(self, recipe: Recipe, seed: int) -> None:
        super().__init__(
            recipe.lanes,
            scenario=recipe.training_scenario(),
            systems=recipe.draw if recipe.systems else None,
            obs_mode=recipe.obs_mode,
            action_mode=recipe.action_mode,
            reward_mode=recipe.reward if recipe.reward in SAMPLED_REWARDS else "drift",
        )
        self.recipe = recipe
        self._regret = None
        if recipe.reward not in (*SAMPLED_REWARDS, PAIRED):
            is_relative = recipe.reward == "relative-regret"
            self._regret = AnnouncementRegret(recipe.lanes, recipe.regret_weights, is_relative)
        self._clock = 0
        self._steps_left = np.zeros(self.num_envs, np.int64)
        self._no_infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        self.seed(seed)

    def seed(self, seed: int | None = None) -> list[int | None]:
        self._random = np.random.default_rng(seed)
        return super().seed(int(self._random.integers(2**62)))

    def reset(self) -> NDArray[np.float32]:
        observations = super().reset()
        # Uneven first episodes keep every stage of an episode in every batch.
        self._steps_left[:] = self._random.integers(1, self.recipe.episode_steps + 1, self.num_envs)
        return observations

    def _advance(self, actions: Any) -> Advance:
        engine, recipe = self.engine, self.recipe
        if recipe.systems or recipe.reward == PAIRED:
            return *announce(engine, actions), self._ending_episodes(), self._no_infos.copy()
        rewards = np.zeros(self.num_envs)
        if self._regret:
            rewards = self._regret.rewards(engine.state, engine.trackers, engine.controls(actions))
        for _ in range(self.scenario.feedback_interval):
            observations, slot_rewards, *_ = engine.step(actions)
            if not self._regret:
                rewards += slot_rewards / self.scenario.feedback_interval
        self._steps_left -= 1
        return observations, rewards, self._steps_left == 0, self._no_infos.copy()

    def _ending_episodes(self) -> NDArray[np.bool_]:
        """The episodes that end now. Traffic that ends is played whole, however long it is."""
        self._clock += 1
        self._steps_left -= 1
        if self._clock % _STEPS_BETWEEN_ENDS:
            return np.zeros(self.num_envs, bool)
        state = self.engine.state
        duration, slot = state.rules["schedule_length"], state.seen["slot"]
        is_served = slot > np.where(state.hidden["backlog"] > 0, 2 * duration, duration)
        return np.where(duration > 0, is_served, self._steps_left <= 0)

    def _start(self, mask: NDArray[np.bool_]) -> NDArray[np.float32]:
        lanes, recipe, random = np.flatnonzero(mask), self.recipe, self._random
        hidden, channels = self.engine.state.hidden, self.engine.state.seen["channels"]
        if recipe.over_channels:
            low, high = recipe.over_channels
            channels[lanes] = np.rint(np.exp(self._draw(math.log(low), math.log(high), len(lanes))))
        if recipe.over_error_prob:
            hidden["error_prob"][lanes] = self._draw(*recipe.over_error_prob, len(lanes))
        if recipe.over_load:
            hidden["arrival_rate"][lanes] = channels[lanes] * self._draw(
                *recipe.over_load, len(lanes)
            )
        elif recipe.has_ranges:
            ends = recipe.over_utilization or (self.scenario.utilization,) * 2
            capacity = channels[lanes] * (1 - hidden["error_prob"][lanes]) / math.e
            utilization = self._draw(*ends, len(lanes)).clip(_LEAST_UTILIZATION)
            hidden["arrival_rate"][lanes] = capacity * utilization
        if recipe.crowded_share > 0 and not recipe.systems:
            crowd = channels[lanes] * recipe.crowded_backlog ** random.random(len(lanes))
            crowd *= random.random(len(lanes)) < recipe.crowded_share
            set_starts(self.engine.simulator, self.scenario, lanes, lanes, crowd, random)
        self._steps_left[lanes] = recipe.episode_steps
        return super()._start(mask)

    def _draw(self, low: float, high: float, count: int) -> NDArray[np.float64]:
        margin = _OVERSHOOT * (high - low)
        return self._random.uniform(low - margin, high + margin, count).clip(low, high)

    def _note_reset_infos(self, mask: NDArray[np.bool_]) -> None:
        """Nothing reads them in training."""
