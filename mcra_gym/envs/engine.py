"""What the single, vector and SB3 environments share: a simulator with its three modes."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcra_gym.channel.feed import next_seed
from mcra_gym.channel.simulator import Simulator, sample_state
from mcra_gym.channel.state import ClassState, State
from mcra_gym.control import Setting
from mcra_gym.control.announcement import CONTROL, Limits
from mcra_gym.envs import stepping
from mcra_gym.envs.info import Infos, lane_counts, new_infos, single_info, write_infos
from mcra_gym.envs.next_episode import NextEpisode
from mcra_gym.envs.stepping import TASK, EngineArrays, ModelFreeArrays
from mcra_gym.envs.systems import Systems
from mcra_gym.modes.actions import ACTION_MODES, LawActions
from mcra_gym.modes.class_observation import observation_space
from mcra_gym.modes.observations import OBS_MODES
from mcra_gym.modes.observer import Observer
from mcra_gym.modes.rewards import REWARD_MODES, check_reward, new_rewarder
from mcra_gym.scenario import Scenario, make_scenario
from mcra_gym.scenario.keywords import check_keywords
from mcra_gym.support import checks
from mcra_gym.support.checks import InputError
from mcra_gym.support.jit import entry_point

MODE_NAMES = ("obs_mode", "action_mode", "reward_mode")
NO_LIMIT = 2**62

# Observations, rewards, which lanes reached the time limit, how many did, and infos.
Step = tuple[NDArray[np.float32], NDArray[np.float64], NDArray[np.bool_], int, Infos]


class Variant(NamedTuple):
    """The classes that an engine's kernels are compiled for."""

    arrays: Any
    state: Any
    observer: Any

    def sample(self) -> EngineArrays:
        observer = self.observer.new(Setting.of(Scenario()), 2)
        sample: EngineArrays = self.arrays(sample_state(self.state), observer, np.zeros(1, TASK))
        return sample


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
        check_keywords(keywords, inspect.getfullargspec(Engine).kwonlyargs)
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
        self.actions = ACTION_MODES[self.action_mode](Limits.of(scenario))
        if isinstance(self.actions, LawActions):
            if not REWARD_MODES[self.reward_mode].is_sampled:
                raise InputError(
                    f"reward_mode={reward_mode!r} has no meaning with action_mode='law', since its "
                    "formula is for a common K: pass reward_mode='drift'"
                )
            self.simulator.allow_laws(self.actions.most_replicas)
            self.actions.store = self.simulator.store_laws
        mode, uses_estimates = OBS_MODES[self.obs_mode], self.actions.uses_estimates
        self.observation_space = observation_space(mode, setting)
        self._batch_shape = (self.lanes, *self.observation_space.shape)
        self._controls = np.empty(self.lanes, CONTROL)  # working memory of a step
        self._task = np.zeros(len(scenario.members), TASK)
        self._task["time_limit"] = self.time_limit
        self._task["has_trackers"] = mode.uses_estimates or uses_estimates
        self._task["decoder"] = self.actions.decoder
        self._task["rewarder"] = new_rewarder(self.reward_mode)
        self._gather(mode.new(setting, self.lanes, uses_estimates))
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
        uses_models = self._task["has_trackers"][0] or not REWARD_MODES[self.reward_mode].is_sampled
        kind = EngineArrays if uses_models else ModelFreeArrays
        self.variant = Variant(kind, self.simulator.kind, type(observer))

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

    def start(self, mask: NDArray[np.bool_]) -> NDArray[np.float32]:
        """Begin an episode in the lanes of `mask`, and return the observations of all lanes."""
        self._prepare_start(mask)
        self.simulator.start_lanes(np.flatnonzero(mask))
        self.starts += mask
        return self.observations(is_new=np.array(mask, bool))

    def observations(self, is_new: NDArray[np.bool_] | None = None) -> NDArray[np.float32]:
        """Those of the coming slot. The lanes of `is_new` have just been started."""
        observations, is_new = (
            self.new_observations(),
            np.zeros(self.lanes, bool) if is_new is None else is_new,
        )
        kind = ClassState if self.simulator.classes else State  # no leaner one observes faster
        _observe_kernel(self.variant._replace(state=kind))(self.arrays, is_new, observations)
        return observations

    def step(self, actions: Any) -> Step:
        """Step every lane; one that is past its time limit starts afresh instead, with reward 0."""
        lanes, rows = self.lanes, self.actions.rows(actions, self.lanes)
        coming = self.next_episode
        if self.simulator.needs_upkeep or coming.waiting or coming.generators or self.systems:
            self._prepare_step(rows)
        observations, rewards = self.new_observations(), np.empty(lanes)
        truncated, infos = np.empty(lanes, bool), new_infos(lanes)
        finished, flagged_lane = _batch_step_kernel(self.variant)(
            self.arrays, rows, self._controls, observations, rewards, truncated, infos
        )
        if finished < 0:
            self.actions.refuse(rows[flagged_lane])
        if flagged_lane >= 0:
            self.actions.note_clipped(rows[flagged_lane].tolist())
        return observations, rewards, truncated, finished, infos

    def controls(self, actions: Any, place: int = 0) -> NDArray[np.void]:
        """What each lane's action means in its coming slot, for the class in that place."""
        return self.actions.controls(actions, self.state.seen, self.trackers, place)

    def keep_up(self) -> None:
        """Do before a slot what kernels cannot: draw users' traffic, and make room for devices."""
        self.simulator.keep_up()
        if self.simulator.state is not self.arrays.state:
            self._gather(self.arrays.observer)

    def _prepare_step(self, rows: NDArray[np.float64]) -> None:
        if self.simulator.needs_upkeep:
            self.keep_up()
        starting = self.state.seen["slot"] >= self.time_limit
        if starting.any():
            self.actions.check(rows)  # since a step that is refused must change nothing
            self._prepare_start(starting)

    def _prepare_start(self, mask: NDArray[np.bool_]) -> None:
        """Give the lanes of `mask` the seeds, scenarios and traffic of their coming episode."""
        simulator, coming = self.simulator, self.next_episode
        if not (simulator.members.feed or coming.waiting or coming.generators or self.systems):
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
                observer = observer.with_setting(Setting.of(scenario), np.array(group))
            self._gather(observer)
        simulator.begin_traffic(lanes)

    def infos(self) -> Infos:
        infos = new_infos(self.lanes)
        write_infos(self.state, infos)
        return infos

    def class_infos(self) -> dict[str, Infos]:
        simulator, members = self.simulator, self.simulator.members
        counts, p = infos = new_infos(members.lanes)
        _infos_kernel()(members.state, infos)
        of_counts, of_p = simulator.by_class(counts.T), simulator.by_class(p)
        return {name: (of_counts[name].T, of_p[name]) for name in simulator.class_names}

    def lane_info(self, lane: int) -> dict[str, Any]:
        info = single_info(lane_counts(self.state, lane), float(self.state.seen["p"][lane]))
        return self.add_classes([info], [lane])[0] if self.simulator.classes else info

    def add_classes(self, infos: list[dict[str, Any]], lanes: Iterable[int]) -> Any:
        """Give the `infos` of these lanes the entry `classes`, with the same for each class."""
        classes = {
            k: (counts.T.tolist(), p.tolist()) for k, (counts, p) in self.class_infos().items()
        }
        for info, lane in zip(infos, lanes, strict=True):
            info["classes"] = {k: single_info(n[lane], p[lane]) for k, (n, p) in classes.items()}
        return infos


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
def _observe_kernel(variant: Variant) -> Callable[..., None]:
    sample, out = variant.sample(), np.empty((2, 4), np.float32)
    return entry_point(stepping.observe_lanes, sample, np.ones(2, bool), out)


@cache
def _infos_kernel() -> Callable[..., None]:
    return entry_point(write_infos, sample_state(State), new_infos(2))


@cache
def _batch_step_kernel(variant: Variant) -> Callable[..., tuple[int, int]]:
    actions = np.empty((2, 2)), np.empty(2, CONTROL)
    outputs = np.empty((2, 4), np.float32), np.empty(2), np.empty(2, bool), new_infos(2)
    return entry_point(stepping.step_lanes, variant.sample(), *actions, *outputs)


@cache
def single_step_kernel(
    variant: Variant, numbers: int
) -> Callable[..., tuple[int, float, float, Any]]:
    out = np.empty(4, np.float32)
    return entry_point(stepping.step_single, variant.sample(), (0.0,) * numbers, out)
