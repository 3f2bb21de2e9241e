"""What the single, vector and SB3 environments share: a simulator with its three modes."""

import inspect
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mcra_gym.channel.feed import next_seed
from mcra_gym.channel.simulator import Simulator
from mcra_gym.channel.state import State
from mcra_gym.control import Setting
from mcra_gym.envs import stepping
from mcra_gym.envs.info import Infos, lane_counts, new_infos, single_info, write_infos
from mcra_gym.envs.next_episode import NextEpisode
from mcra_gym.envs.stepping import TASK, EngineArrays
from mcra_gym.envs.systems import Systems
from mcra_gym.modes.actions import ACTION_MODES, LawActions, first_bad_pair
from mcra_gym.modes.observations import (
    OBS_MODES,
    Observer,
    new_observer,
    observation_space,
    with_setting,
)
from mcra_gym.modes.rewards import REWARD_MODES, check_reward, new_rewarder
from mcra_gym.scenario import Scenario, make_scenario
from mcra_gym.scenario.options import KEYWORDS
from mcra_gym.support import checks
from mcra_gym.support.checks import InputError, UnknownKeywordError
from mcra_gym.support.jit import entry_point

MODE_NAMES = ("obs_mode", "action_mode", "reward_mode")
NO_LIMIT = 2**62

# Observations, rewards, which lanes reached the time limit, how many did, and infos.
Step = tuple[NDArray[np.float32], NDArray[np.float64], NDArray[np.bool_], int, Infos]


class Engine:
    """Lanes with an observation, an action and a reward mode, behind no particular interface."""

    def __init__(
        self,
        lanes: int,
        max_episode_steps: int | None = None,
        record_outcomes: bool = False,
        /,
        *,
        scenario: str | Scenario | None = None,
        systems: Any = None,
        obs_mode: str = "counts",
        action_mode: str = "literal",
        reward_mode: str = "backlog",
        **keywords: Any,
    ) -> None:
        for name, value in keywords.items():
            if name in ("config", "env_config", "env_kwargs") and isinstance(value, Mapping):
                raise UnknownKeywordError(f"unknown keyword {name!r}: unpack it, as in **{name}")
        checks.known_keywords(keywords, [*KEYWORDS, *inspect.getfullargspec(Engine).kwonlyargs])
        scenario = make_scenario(scenario, **keywords)
        self.obs_mode = checks.one_of("obs_mode", obs_mode, OBS_MODES)
        self.action_mode = checks.one_of("action_mode", action_mode, ACTION_MODES)
        self.reward_mode = checks.one_of("reward_mode", reward_mode, REWARD_MODES)
        check_reward(self.reward_mode, scenario)
        self.time_limit = checked_time_limit(max_episode_steps)
        self.simulator = Simulator(scenario, lanes, record_outcomes)
        self.lanes = self.simulator.lanes
        modes = {name: getattr(self, name) for name in MODE_NAMES}
        self.next_episode = NextEpisode(scenario, self.lanes, modes)

        setting = Setting.of(scenario)
        self.actions = ACTION_MODES[self.action_mode](scenario.max_channels)
        if isinstance(self.actions, LawActions):
            if not REWARD_MODES[self.reward_mode].is_sampled:
                raise InputError(
                    f"reward_mode={reward_mode!r} has no meaning with action_mode='law', since its "
                    "formula is for a common K: pass reward_mode='drift'"
                )
            self.simulator.allow_laws(self.actions.most_replicas)
            self.actions.propose = self.simulator.propose_laws
        self.observation_space = observation_space(self.obs_mode, setting)
        self._batch_shape = (self.lanes, *self.observation_space.shape)
        self._task = np.zeros(1, TASK)
        self._task["time_limit"] = self.time_limit
        self._task["max_channels"] = scenario.max_channels
        self._task["decoding"] = self.actions.decoding
        self._task["rewarder"] = new_rewarder(self.reward_mode)
        self._gather(new_observer(self.obs_mode, setting, self.lanes, self.actions.uses_estimates))
        self.systems = None if systems is None else Systems(systems, self.next_episode, keywords)
        self.seeds: list[int | None] = [None] * self.lanes
        self.starts = np.zeros(self.lanes, np.int64)  # calls of `start`; autoresets do not count

    @property
    def scenario(self) -> Scenario:
        """`lane_scenario`, if it is the same for all lanes."""
        if self.next_episode.shared is None or (self.systems and self.lanes > 1):
            raise AttributeError("the lanes have different scenarios: use get_attr('scenario')")
        return self.lane_scenario(0)

    @property
    def state(self) -> State:
        return self.arrays.state

    @property
    def trackers(self) -> NDArray[np.void]:
        """The running estimates of each lane, or of none if no mode uses them."""
        return self.arrays.observer.trackers

    def _gather(self, observer: Observer) -> None:
        """Collect the kernels' arguments anew, after the simulator or the observer has changed."""
        self.arrays = EngineArrays(self.simulator.state, observer, self._task)
        remembers = observer.memory.size > 0 or len(observer.trackers) > 0
        keeps_estimates = remembers or not REWARD_MODES[self.reward_mode].is_sampled
        beyond_paper, has_stages = self.simulator.is_beyond_paper, self.simulator.has_stages
        shows_system = OBS_MODES[self.obs_mode].shows_system
        self.switches = beyond_paper, keeps_estimates, has_stages, shows_system

    def lane_scenario(self, lane: int) -> Scenario:
        """That of the coming episode, or of the running one where each episode draws its own."""
        return (self.simulator if self.systems else self.next_episode).scenarios[lane]

    def seed(self, seeds: Mapping[int, int]) -> None:
        """Restart the random streams of some lanes, which then ignore an assigned `np_random`."""
        self.simulator.seed(list(seeds.values()), list(seeds))
        for lane, seed in seeds.items():
            self.seeds[lane] = seed
            self.next_episode.generators.pop(lane, None)

    def new_observations(self) -> NDArray[np.float32]:
        return np.empty(self._batch_shape, np.float32)

    def observations(self) -> NDArray[np.float32]:
        """Those of the last step or start, once more."""
        observations = self.new_observations()
        _, keeps_estimates, _, shows_system = self.switches
        switches = keeps_estimates, shows_system
        _observe_kernel(*switches)(self.arrays, observations, *switches)
        return observations

    def start(self, mask: NDArray[np.bool_], observations: NDArray[np.float32]) -> None:
        """Begin an episode in the lanes of `mask`, and write their rows of `observations`."""
        self._prepare_start(mask)
        beyond_paper, keeps_estimates, _, shows_system = self.switches
        switches = beyond_paper, keeps_estimates, shows_system
        _start_kernel(*switches)(self.arrays, np.array(mask, bool), observations, *switches)
        self.starts += mask

    def step(self, actions: Any) -> Step:
        """Step every lane; one that is past its time limit starts afresh instead, with reward 0."""
        lanes, pairs = self.lanes, self.actions.pairs(actions, self.lanes)
        coming = self.next_episode
        if self.simulator.needs_upkeep or coming.waiting or coming.generators or self.systems:
            self._prepare_step(pairs)
        observations, rewards = self.new_observations(), np.empty(lanes)
        truncated, infos = np.empty(lanes, bool), new_infos(lanes)
        switches = self.switches
        finished, flagged_lane = _batch_step_kernel(*switches)(
            self.arrays, pairs, observations, rewards, truncated, infos, *switches
        )
        if finished < 0:
            self.actions.refuse(*pairs[flagged_lane])
        if flagged_lane >= 0:
            self.actions.note_clipped(pairs.item(flagged_lane, 0), pairs.item(flagged_lane, 1))
        return observations, rewards, truncated, finished, infos

    def keep_up(self) -> None:
        """Do before a slot what kernels cannot: draw users' traffic, and make room for devices."""
        self.simulator.keep_up()
        if self.simulator.state is not self.arrays.state:
            self._gather(self.arrays.observer)

    def _prepare_step(self, pairs: NDArray[np.float64]) -> None:
        if self.simulator.needs_upkeep:
            self.keep_up()
        starting, mode = self.state.seen["slot"] >= self.time_limit, self.actions
        # A step that is about to be refused must change nothing.
        if starting.any() and first_bad_pair(pairs, mode.decoding, mode.max_channels) < 0:
            self._prepare_start(starting)

    def _prepare_start(self, mask: NDArray[np.bool_]) -> None:
        """Give the lanes of `mask` the seeds, scenarios and traffic of their coming episode."""
        simulator, coming = self.simulator, self.next_episode
        if not (simulator.feed or coming.waiting or coming.generators or self.systems):
            return
        lanes = np.flatnonzero(mask).tolist()
        if reseeded := [lane for lane in lanes if lane in coming.generators]:
            seeds = [int(coming.generators[lane].integers(2**63)) for lane in reseeded]
            simulator.seed(seeds, reseeded)
        if self.systems:
            seeds = [next_seed(self.state.traffic_streams, lane) for lane in lanes]
            changes = self.systems.draw(lanes, seeds)
        else:
            changes = coming.take_changes(lanes)
        if changes:
            simulator.change(changes)
            observer = self.arrays.observer
            for scenario, group in changes:
                observer = with_setting(observer, Setting.of(scenario), np.array(group), self.lanes)
            self._gather(observer)
        if simulator.feed:
            simulator.feed.begin(self.state, simulator.scenarios, lanes)

    def infos(self) -> Infos:
        infos = new_infos(self.lanes)
        write_infos(self.state, infos)
        return infos

    def lane_info(self, lane: int) -> dict[str, Any]:
        return single_info(lane_counts(self.state, lane), float(self.state.seen["p"][lane]))


def joined_keywords(config: Any, keywords: dict[str, Any]) -> dict[str, Any]:
    """Those that came as one dict, and those that came one by one."""
    if not isinstance(config, Mapping):
        raise InputError(f"the first argument must be a dict of keywords, got {config!r}")
    if twice := [name for name in config if name in keywords]:
        raise InputError(f"{twice[0]} is given both in the dict and as a keyword")
    return {str(name): value for name, value in config.items()} | keywords


def checked_time_limit(max_episode_steps: Any) -> int:
    if checks.plain(max_episode_steps) in (None, -1):
        return NO_LIMIT
    return checks.whole_number("max_episode_steps", max_episode_steps, 1, NO_LIMIT)


@cache
def _start_kernel(*switches: bool) -> Callable[..., None]:
    sample = Engine(2)
    mask, out = np.ones(2, bool), sample.new_observations()
    return entry_point(stepping.start_lanes, sample.arrays, mask, out, *switches)


@cache
def _observe_kernel(*switches: bool) -> Callable[..., None]:
    sample = Engine(2)
    out = sample.new_observations()
    return entry_point(stepping.observe_lanes, sample.arrays, out, *switches)


@cache
def _batch_step_kernel(*switches: bool) -> Callable[..., tuple[int, int]]:
    sample = Engine(2)
    outputs = sample.new_observations(), np.empty(2), np.empty(2, bool), new_infos(2)
    return entry_point(stepping.step_lanes, sample.arrays, np.empty((2, 2)), *outputs, *switches)


@cache
def single_step_kernel(*switches: bool) -> Callable[..., tuple[bool, float, float, Any]]:
    out = np.empty(4, np.float32)
    return entry_point(stepping.step_single, Engine(1).arrays, 0.0, 0.0, out, *switches)
