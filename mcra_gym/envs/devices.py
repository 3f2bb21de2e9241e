"""The native environment for devices that learn, on which PettingZoo's and SB3's are built."""

import inspect
from collections.abc import Mapping
from typing import Any

import gymnasium
import numpy as np
from numpy.typing import NDArray

from mcra_gym.channel.choosing import OWN, write_own
from mcra_gym.channel.dynamics import advance_lane
from mcra_gym.channel.population import age_of
from mcra_gym.channel.simulator import Simulator
from mcra_gym.channel.state import ChoosingState, of_lane
from mcra_gym.control import Setting
from mcra_gym.control.devices import (
    DeviceView,
    as_choices,
    check_set_size,
    population_of,
    warn_of_announcements,
)
from mcra_gym.control.mixed import FixedDevices
from mcra_gym.envs.engine import checked_time_limit
from mcra_gym.modes import device_modes as modes
from mcra_gym.modes.device_modes import Floats, device_reward, observe_devices
from mcra_gym.rendering import Viewer
from mcra_gym.scenario import Scenario, make_scenario
from mcra_gym.scenario.keywords import check_keywords
from mcra_gym.support import checks
from mcra_gym.support.checks import InputError
from mcra_gym.support.jit import kernel

Info = dict[str, NDArray[Any]]


class DeviceVectorEnv:
    """`lanes` populations whose devices choose for themselves, stepped by one kernel call.

    Observations, actions and rewards are arrays that begin with (lanes, devices). They leave out
    the `fixed` devices, and `learners` has the numbers of the others. All lanes reach the time
    limit together, and must then be reset. The page docs/devices.md has the modes.

    Args:
        lanes: the number of independent populations.
        scenario: a name, a `Scenario` or a dict of keywords.
        action_mode: `channel`, for 0 (silent) or a channel from 1 to M, or `set`, for M flags.
        reward_mode: `throughput`, `age` or `drift`.
        team_reward: whether each device gets the mean reward of all, fixed ones included.
        fixed: maps device numbers to a rule that they follow, as in `{range(4): "RoundRobin"}`.
        max_episode_steps: the time limit, or None.
        render_mode: `human`, `rgb_array` or `ansi`.
        **keywords: those of `Scenario`, which change `scenario`. It must have a `population`.
    """

    def __init__(
        self,
        lanes: int = 1,
        *,
        scenario: str | Scenario | Mapping[str, Any] | None = None,
        action_mode: str = "channel",
        reward_mode: str = "throughput",
        team_reward: bool = False,
        fixed: Mapping[Any, Any] | None = None,
        max_episode_steps: int | None = 200,
        render_mode: str | None = None,
        **keywords: Any,
    ) -> None:
        own_keywords = inspect.getfullargspec(DeviceVectorEnv).kwonlyargs
        check_keywords(keywords, own_keywords)
        self.scenario = make_scenario(scenario, **keywords)
        self._setting, channels = Setting.of(self.scenario), self.scenario.channels
        population = population_of(self.scenario)
        warn_of_announcements(self.scenario)
        self.action_mode = checks.one_of("action_mode", action_mode, modes.DEVICE_ACTION_MODES)
        self.reward_mode = checks.one_of("reward_mode", reward_mode, modes.DEVICE_REWARD_MODES)
        self.team_reward = checks.flag("team_reward", team_reward)
        self.max_episode_steps = checked_time_limit(max_episode_steps)
        self._fixed = FixedDevices({} if fixed is None else fixed)
        self.learners = self._fixed.others(self._setting)
        if len(self.learners) == 0:
            raise InputError("fixed leaves no device to learn: to score rules, use evaluate")
        self._simulator = Simulator(self.scenario, lanes, render_mode is not None)
        self.lanes, self.render_mode = self._simulator.lanes, render_mode
        if self.action_mode == "set":
            check_set_size(self.lanes, population, channels)
        self._viewer = None if render_mode is None else Viewer(render_mode, self._simulator)
        self.single_observation_space = modes.device_observation_space()
        self.single_action_space = modes.device_action_space(self.action_mode, channels)
        self._identities, self._own = modes.identities(self._setting), np.empty(population, OWN)
        self._seed(int(np.random.default_rng().integers(2**62)))
        self._is_started = False

    @property
    def slot(self) -> int:
        """The coming one."""
        return int(self._simulator.state.seen["slot"][0])

    def reset(self, *, seed: int | None = None) -> tuple[Floats, Info]:
        """Begin an episode in every lane. Lane i is seeded with `seed` + i."""
        if seed is not None:
            self._seed(checks.whole_number("seed", seed, 0))
        self._fixed.reset(self._setting, self.lanes)
        self._simulator.start()
        self._is_started = True
        if self._viewer:
            self._viewer.record()
        return self._of_learners(self._observations()), self._info()

    def step(self, actions: Any) -> tuple[Floats, NDArray[np.float64], bool, bool, Info]:
        """Returns observations, rewards, False, whether the time limit is reached, and `info`."""
        self._check_started()
        if self.slot >= self.max_episode_steps:
            raise gymnasium.error.ResetNeeded("the episode is over: call reset()")
        choices = as_choices(actions, (self.lanes, len(self.learners)), self.scenario.channels)
        if np.ndim(actions) != 2 + (self.action_mode == "set"):
            wanted = (self.lanes, len(self.learners), *(self.single_action_space.shape or ()))
            raise InputError(f"action_mode={self.action_mode!r} takes the shape {wanted}")
        if self._fixed.groups:
            choices = self._fixed.joined(choices, self.view())
        self._simulator.make_room(choices.shape[2])
        shape = choices.shape[:2]
        observations = np.empty((*shape, len(modes.DEVICE_NAMES)), np.float32)
        rewards, mode = np.empty(shape), modes.DEVICE_REWARD_MODES.index(self.reward_mode)
        state = ChoosingState(*self._simulator.state)
        _step(state, choices, mode, self._own, self._identities, observations, rewards)
        if self.team_reward:
            rewards[:] = rewards.mean(axis=1, keepdims=True)
        if self._viewer:
            self._viewer.record()
        is_over = self.slot >= self.max_episode_steps
        return (
            self._of_learners(observations),
            self._of_learners(rewards),
            False,
            is_over,
            self._info(),
        )

    def view(self) -> DeviceView:
        """What all devices see, unscaled: the argument of a device policy's `act`."""
        self._check_started()
        return self._simulator.device_view(self._random)

    def state(self) -> Floats:
        """For a centralized critic: each lane's observations end to end, fixed devices included."""
        return self._observations().reshape(self.lanes, -1)

    def render(self, lane: int = 0) -> Any:
        if self._viewer is None:
            checks.warn("there is nothing to render without a render_mode")
            return None
        return self._viewer.render(lane)

    def close(self) -> None:
        if self._viewer:
            self._viewer.close()

    def _seed(self, seed: int) -> None:
        self._simulator.seed(range(seed, seed + self.lanes))
        self._random = np.random.default_rng(seed)

    def _check_started(self) -> None:
        if not self._is_started:
            raise gymnasium.error.ResetNeeded("call reset() first")

    def _observations(self) -> Floats:
        return modes.observations_of(self.view(), self._identities)

    def _of_learners(self, array: NDArray[Any]) -> NDArray[Any]:
        return array[:, self.learners] if self._fixed.groups else array

    def _info(self) -> Info:
        hidden = self._simulator.state.hidden
        counts = {name: hidden[name].copy() for name in ("backlog", "delivered", "replicas_sent")}
        return counts | {"age": hidden["age"] / len(self._own)}


@kernel
def _step(
    state: ChoosingState,
    choices: NDArray[np.int16],
    reward_mode: int,
    own: NDArray[np.void],
    identities: Floats,
    observations: Floats,
    rewards: NDArray[np.float64],
) -> None:
    """`own` is working memory for one lane."""
    for lane in range(len(choices)):
        table, seen, reward = state.devices[lane], state.seen[lane], rewards[lane]
        energy_price = of_lane(state.rules, lane).energy_price
        for number in range(len(own)):
            reward[number] = age_of(table[number], seen.slot)  # until the slot is played
        advance_lane(state, lane, choices[lane])
        for number in range(len(own)):
            write_own(table[number], seen.slot, own[number])
            reward[number] = device_reward(reward_mode, own[number], reward[number], energy_price)
        observe_devices(own, seen, identities, observations[lane])
