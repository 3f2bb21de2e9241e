"""PettingZoo's parallel interface to one population."""

from collections.abc import Mapping
from typing import Any

import gymnasium
import numpy as np
from numpy.typing import NDArray
from pettingzoo import ParallelEnv

from mcra_gym.control.devices import population_of
from mcra_gym.envs.devices import DeviceVectorEnv, Info
from mcra_gym.envs.engine import checked_time_limit, joined_keywords
from mcra_gym.envs.next_episode import OPTION_NAMES
from mcra_gym.modes import device_modes as modes
from mcra_gym.rendering import FRAMES_PER_SECOND, RENDER_MODES
from mcra_gym.support import checks
from mcra_gym.support.checks import InputError

ByAgent = dict[str, Any]


class DeviceParallelEnv(ParallelEnv):  # type: ignore[misc]
    """One lane of `DeviceVectorEnv`. Device d is the agent `device_d`, unless it is fixed.

    A copy finishes the running episode as its original would. From its next reset on it has random
    streams of its own, because SuperSuit makes a batch from copies and resets them without a seed.
    """

    metadata = {  # noqa: RUF012
        "name": "mcra_devices_v0",
        "render_modes": list(RENDER_MODES),
        "render_fps": FRAMES_PER_SECOND,
        "is_parallelizable": True,
    }

    def __init__(self, config: Mapping[str, Any] | None = None, /, **keywords: Any) -> None:
        keywords = joined_keywords({} if config is None else config, keywords)
        if "lanes" in keywords:
            raise InputError("a parallel_env has one lane: for more, use mcra_gym.DeviceVectorEnv")
        if "max_cycles" in keywords:
            if "max_episode_steps" in keywords:
                raise InputError("give max_cycles or max_episode_steps, not both")
            keywords["max_episode_steps"] = keywords.pop("max_cycles")
        self._lane = lane = DeviceVectorEnv(1, **keywords)
        self.scenario, self.render_mode = lane.scenario, lane.render_mode
        self.possible_agents = [f"device_{number}" for number in lane.learners]
        self.agents: list[str] = []
        # Each agent has spaces of its own, since a space holds the generator that samples from it.
        self.observation_spaces = {
            a: modes.device_observation_space() for a in self.possible_agents
        }
        self.action_spaces = {
            agent: modes.device_action_space(lane.action_mode, lane.scenario.channels)
            for agent in self.possible_agents
        }
        size = population_of(lane.scenario) * len(modes.DEVICE_NAMES)
        self.state_space = gymnasium.spaces.Box(-1, 1, (size,), np.float32)
        self.np_random = np.random.default_rng()  # for wrappers; the lane has its own streams
        self._is_new_copy = False

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _is_new_copy=True)

    @property
    def max_cycles(self) -> int:
        return self._lane.max_episode_steps

    @max_cycles.setter
    def max_cycles(self, slots: int | None) -> None:
        self._lane.max_episode_steps = checked_time_limit(slots)

    def observation_space(self, agent: str) -> gymnasium.Space[Any]:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> gymnasium.Space[Any]:
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[ByAgent, ByAgent]:
        if fixed := [name for name in options or () if name in OPTION_NAMES]:
            raise InputError(f"{fixed[0]} cannot change at a reset: make a new environment")
        if options:  # PettingZoo's own test passes one that no environment knows
            checks.warn(f"the options {list(options)} have no effect: make a new environment")
        if seed is None and self._is_new_copy:
            seed = int(np.random.default_rng().integers(2**62))
        observations, info = self._lane.reset(seed=seed)
        if seed is not None:
            # A child stream, since the fixed devices draw from that of the seed itself.
            (self.np_random,) = np.random.default_rng(int(seed)).spawn(1)
        self._is_new_copy = False
        self.agents = list(self.possible_agents)
        return self._by_agent(observations[0]), self._infos(info)

    def step(self, actions: ByAgent) -> tuple[ByAgent, ByAgent, ByAgent, ByAgent, ByAgent]:
        if not self.agents:
            raise gymnasium.error.ResetNeeded("no agent is live: call reset()")
        if not hasattr(actions, "keys"):
            raise InputError(f"actions must be a dict by agent, got {actions!r:.100}")
        if wrong := set(actions.keys()) ^ set(self.agents):
            name = min(wrong, key=str)
            raise InputError(
                f"{name} has no action" if name in self.agents else f"{name!r} is no agent"
            )
        row = [actions[agent] for agent in self.agents]
        observations, rewards, _, is_over, info = self._lane.step([row])
        self.agents = [] if is_over else self.agents
        return (
            self._by_agent(observations[0]),
            self._by_agent(rewards[0].tolist()),
            dict.fromkeys(self.possible_agents, False),
            dict.fromkeys(self.possible_agents, is_over),
            self._infos(info),
        )

    def state(self) -> NDArray[np.float32]:
        """The observations of all devices end to end, fixed ones included."""
        return np.asarray(self._lane.state()[0])

    def render(self) -> Any:
        return self._lane.render()

    def close(self) -> None:
        self._lane.close()

    def _by_agent(self, values: Any) -> ByAgent:
        return dict(zip(self.possible_agents, values, strict=True))

    def _infos(self, info: Info) -> ByAgent:
        shared = {name: values.item() for name, values in info.items()}
        return {agent: dict(shared) for agent in self.possible_agents}
