"""The step that the single, vector and SB3 environments share: transition, reward, observation."""

import inspect
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mcra_gym.channel.dynamics import active_devices, advance_lane, start_lane
from mcra_gym.channel.feed import next_seed
from mcra_gym.channel.simulator import Simulator
from mcra_gym.channel.state import State, of_lane
from mcra_gym.control import Setting
from mcra_gym.envs.next_episode import Upcoming
from mcra_gym.envs.systems import Systems
from mcra_gym.modes.actions import (
    ACTION_MODES,
    decode,
    decode_relative,
    first_bad_pair,
    first_clipped_pair,
    is_pair,
)
from mcra_gym.modes.observations import (
    OBS_MODES,
    Observer,
    new_observer,
    observation_space,
    take_in,
    with_setting,
    write_observation,
)
from mcra_gym.modes.regret import MEMO, check_regret, regret_reward, situation_of
from mcra_gym.scenario import Scenario, make_scenario
from mcra_gym.scenario.options import KEYWORDS
from mcra_gym.support import checks
from mcra_gym.support.jit import entry_point, inline, kernel, record_type

MODE_NAMES = ("obs_mode", "action_mode", "reward_mode")
REWARD_MODES = ("backlog", "drift", "throughput", "regret")
_BACKLOG, _DRIFT, _THROUGHPUT, _REGRET = range(4)

# The whole-number entries of `info`; its one other entry is `p`.
COUNT_KEYS = (
    "backlog",
    "active",
    "arrivals",
    "delivered",
    "channels",
    "replicas",
    "replicas_sent",
    "dropped",
)
Counts = tuple[int, int, int, int, int, int, int, int]

NO_LIMIT = 2**62

_TASK = record_type(
    reward_mode="i8",
    max_channels="i8",
    time_limit="i8",
    is_normalized="?",
    is_relative="?",
    memo=MEMO,  # here, since one more array would slow every call
)

Arrays = tuple[State, Observer, NDArray[np.void]]
Infos = tuple[NDArray[np.int64], NDArray[np.float64]]  # a row for each of COUNT_KEYS, and p
# Observations, rewards, which lanes reached the time limit, how many did, and infos.
Step = tuple[NDArray[np.float32], NDArray[np.float64], NDArray[np.bool_], int, Infos]


class Engine:
    """A simulator with its observation, action and reward modes."""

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
        checks.known_keywords(keywords, [*KEYWORDS, *inspect.getfullargspec(Engine).kwonlyargs])
        scenario = make_scenario(scenario, **keywords)
        self.obs_mode = checks.one_of("obs_mode", obs_mode, OBS_MODES)
        self.action_mode = checks.one_of("action_mode", action_mode, ACTION_MODES)
        self.reward_mode = checks.one_of("reward_mode", reward_mode, REWARD_MODES)
        if self.reward_mode == "regret":
            check_regret(scenario)
        self.time_limit = NO_LIMIT
        if checks.plain(max_episode_steps) not in (None, -1):
            self.time_limit = checks.whole_number(
                "max_episode_steps", max_episode_steps, 1, NO_LIMIT
            )
        self.simulator = Simulator(scenario, lanes, record_outcomes)
        self.lanes = self.simulator.lanes
        scenario.warn_if_overloaded()

        setting = Setting.of(scenario)
        self.actions = ACTION_MODES[self.action_mode](scenario.max_channels)
        self.observation_space = observation_space(self.obs_mode, setting)
        self._batch_shape = (self.lanes, *self.observation_space.shape)
        task = (
            REWARD_MODES.index(self.reward_mode),
            scenario.max_channels,
            self.time_limit,
            self.actions.is_normalized,
            self.actions.is_relative,
            0.0,
        )
        self.state = self.simulator.state
        observer = new_observer(self.obs_mode, setting, self.lanes, self.actions.is_relative)
        self.arrays: Arrays = (self.state, observer, np.array([task], _TASK))
        remembers = len(observer.memory) > 0 or len(observer.trackers) > 0
        self._keeps_estimates = remembers or self.reward_mode == "regret"
        modes = {name: getattr(self, name) for name in MODE_NAMES}
        self.upcoming = Upcoming(scenario, self.lanes, modes)
        self.systems = None if systems is None else Systems(systems, self.upcoming, keywords)
        self.seeds: list[int | None] = [None] * self.lanes
        self.starts = np.zeros(self.lanes, np.int64)  # by `start`; a step's own are not counted

    @property
    def scenario(self) -> Scenario:
        """`lane_scenario`, if it is the same for all lanes."""
        if self.upcoming.shared is None or (self.systems and self.lanes > 1):
            raise AttributeError("the lanes have different scenarios: use get_attr('scenario')")
        return self.lane_scenario(0)

    @property
    def switches(self) -> tuple[bool, bool]:
        """The kernels' `beyond_paper` and `keeps_estimates`."""
        return self.simulator.is_beyond_paper, self._keeps_estimates

    def lane_scenario(self, lane: int) -> Scenario:
        """That of the coming episode, or of the running one where each episode draws its own."""
        return (self.simulator if self.systems else self.upcoming).scenarios[lane]

    def seed(self, seeds: Mapping[int, int]) -> None:
        """Restart the random streams of some lanes, which ends the rule of their `np_random`."""
        self.simulator.seed(list(seeds.values()), list(seeds))
        for lane, seed in seeds.items():
            self.seeds[lane] = seed
            self.upcoming.generators.pop(lane, None)

    def new_observations(self) -> NDArray[np.float32]:
        return np.empty(self._batch_shape, np.float32)

    def observations(self) -> NDArray[np.float32]:
        """Those of the last step or start, once more."""
        observations = self.new_observations()
        _show_lanes(self.arrays, observations)
        return observations

    def start(self, mask: NDArray[np.bool_], observations: NDArray[np.float32]) -> None:
        """Begin an episode in the lanes of `mask`, and write their rows of `observations`."""
        self._prepare(mask)
        switches = self.switches
        _start_kernel(*switches)(self.arrays, np.array(mask, bool), observations, *switches)
        self.starts += mask

    def step(self, actions: Any) -> Step:
        """Step every lane; one that is past its time limit starts afresh instead, with reward 0."""
        lanes, pairs = self.lanes, self.actions.pairs(actions, self.lanes)
        upcoming = self.upcoming
        if self.simulator.needs_upkeep or upcoming.waiting or upcoming.generators or self.systems:
            self._prepare_step(pairs)
        observations, rewards = self.new_observations(), np.empty(lanes)
        truncated, infos = np.empty(lanes, bool), self._new_infos()
        switches = self.switches
        finished, odd_lane = _batch_step_kernel(*switches)(
            self.arrays, pairs, observations, rewards, truncated, infos, *switches
        )
        if finished < 0:
            self.actions.refuse(*pairs[odd_lane])
        if odd_lane >= 0:
            self.actions.note_clipped(pairs.item(odd_lane, 0), pairs.item(odd_lane, 1))
        return observations, rewards, truncated, finished, infos

    def keep_up(self) -> None:
        self.simulator.keep_up()
        self.state = self.simulator.state
        self.arrays = (self.state, *self.arrays[1:])

    def _prepare_step(self, pairs: NDArray[np.float64]) -> None:
        if self.simulator.needs_upkeep:
            self.keep_up()
        starting = self.state.seen["slot"] >= self.time_limit
        limits = self.actions.is_normalized, self.actions.max_channels
        if starting.any() and first_bad_pair(pairs, *limits) < 0:
            self._prepare(starting)

    def _prepare(self, mask: NDArray[np.bool_]) -> None:
        """Do what kernels cannot for the lanes of `mask`, which are about to start."""
        simulator, upcoming = self.simulator, self.upcoming
        if not (simulator.feed or upcoming.waiting or upcoming.generators or self.systems):
            return
        lanes = np.flatnonzero(mask).tolist()
        if governed := [lane for lane in lanes if lane in upcoming.generators]:
            seeds = [int(upcoming.generators[lane].integers(2**63)) for lane in governed]
            simulator.seed(seeds, governed)
        if self.systems:
            seeds = [next_seed(self.state.traffic_streams, lane) for lane in lanes]
            changes = self.systems.draw(lanes, seeds)
        else:
            changes = upcoming.take_changes(lanes)
        if changes:
            simulator.change(changes)
            _, observer, task = self.arrays
            for scenario, group in changes:
                observer = with_setting(observer, Setting.of(scenario), np.array(group), self.lanes)
            self.state = simulator.state
            self.arrays = (self.state, observer, task)
        if simulator.feed:
            simulator.feed.begin(self.state, simulator.scenarios, lanes)

    def infos(self) -> Infos:
        infos = self._new_infos()
        _write_infos(self.state, infos)
        return infos

    def _new_infos(self) -> Infos:
        # A lane's counts are neighbours in memory, which makes them cheaper to write.
        return np.empty((self.lanes, len(COUNT_KEYS)), np.int64).T, np.empty(self.lanes)

    def lane_info(self, lane: int) -> dict[str, Any]:
        info: dict[str, Any] = dict(zip(COUNT_KEYS, _counts(self.state, lane), strict=True))
        return info | {"p": float(self.state.seen["p"][lane])}


@cache
def _start_kernel(*switches: bool) -> Callable[..., None]:
    sample = Engine(2)
    mask = np.ones(2, bool)
    return entry_point(_start_lanes, sample.arrays, mask, sample.new_observations(), *switches)


@cache
def _batch_step_kernel(*switches: bool) -> Callable[..., tuple[int, int]]:
    sample = Engine(2)
    outputs = sample.new_observations(), np.empty(2), np.empty(2, bool), sample._new_infos()
    return entry_point(_step_lanes, sample.arrays, np.empty((2, 2)), *outputs, *switches)


@cache
def single_step_kernel(*switches: bool) -> Callable[..., tuple[bool, float, float, Counts]]:
    """Steps lane 0, and returns (whether the action was in range, reward, p, counts)."""
    out = np.empty(4, np.float32)
    return entry_point(_step_single, Engine(1).arrays, 0.0, 0.0, out, *switches)


@inline
def step_lane(
    arrays: Arrays,
    lane: int,
    first: float,
    second: float,
    beyond_paper: bool,
    keeps_estimates: bool,
) -> float:
    state, task = arrays[0], arrays[2][0]
    rules, hidden, seen = of_lane(state.rules, lane), state.hidden[lane], state.seen[lane]
    backlog_before, situation = hidden.backlog, situation_of(rules, hidden, seen)
    if keeps_estimates and task.is_relative:
        p, replicas = decode_relative(first, second, seen.channels, arrays[1].trackers[lane].active)
    else:
        p, replicas = decode(first, second, task.is_normalized, seen.channels)
    advance_lane(state, lane, p, replicas, beyond_paper)
    if keeps_estimates and task.reward_mode == _REGRET:
        return regret_reward(task, situation, seen.p, seen.replicas)
    energy: float = rules.energy_price * hidden.replicas_sent
    penalty = rules.drop_penalty * hidden.dropped if beyond_paper else 0.0
    if task.reward_mode == _DRIFT:
        return float(backlog_before - hidden.backlog - penalty - energy)
    gain = -hidden.backlog - penalty if task.reward_mode == _BACKLOG else hidden.delivered
    return float((gain - energy) / rules.channels)


@inline
def show_lane(arrays: Arrays, lane: int, out: NDArray[np.float32], keeps_estimates: bool) -> None:
    seen, active = arrays[0].seen[lane], active_devices(arrays[0].hidden[lane])
    write_observation(arrays[1], lane, seen, active, out, keeps_estimates)


@kernel
def _show_lanes(arrays: Arrays, out: NDArray[np.float32]) -> None:
    for lane in range(len(out)):
        show_lane(arrays, lane, out[lane], True)


@inline
def _counts(state: State, lane: int) -> Counts:
    hidden, seen = state.hidden[lane], state.seen[lane]
    return (
        hidden.backlog,
        active_devices(hidden),
        hidden.arrivals,
        hidden.delivered,
        int(np.int64(seen.channels)),
        int(np.int64(seen.replicas)),
        hidden.replicas_sent,
        int(np.int64(hidden.dropped)),
    )


@kernel
def _start_lanes(
    arrays: Arrays,
    mask: NDArray[np.bool_],
    out: NDArray[np.float32],
    beyond_paper: bool,
    keeps_estimates: bool,
) -> None:
    for lane in range(len(mask)):
        if mask[lane]:
            start_lane(arrays[0], lane, beyond_paper)
            if keeps_estimates:
                take_in(arrays[1], lane, arrays[0].seen[lane])
            show_lane(arrays, lane, out[lane], keeps_estimates)


@kernel
def _step_lanes(
    arrays: Arrays,
    pairs: NDArray[np.float64],
    observations: NDArray[np.float32],
    rewards: NDArray[np.float64],
    truncated: NDArray[np.bool_],
    infos: Infos,
    beyond_paper: bool,
    keeps_estimates: bool,
) -> tuple[int, int]:
    """Returns how many lanes reached the limit, and the first lane with a clipped action or −1.

    A bad action gives −1 and its lane.
    """
    state, task = arrays[0], arrays[2][0]
    bad = first_bad_pair(pairs, task.is_normalized, task.max_channels)
    if bad >= 0:
        return -1, bad
    for lane in range(len(pairs)):
        if state.seen[lane].slot >= task.time_limit:
            start_lane(state, lane, beyond_paper)
            rewards[lane] = 0.0
        else:
            rewards[lane] = step_lane(
                arrays, lane, pairs[lane, 0], pairs[lane, 1], beyond_paper, keeps_estimates
            )
    if keeps_estimates:  # short loops let the processor overlap the lanes
        for lane in range(len(pairs)):
            take_in(arrays[1], lane, state.seen[lane])
    finished = 0
    for lane in range(len(pairs)):
        show_lane(arrays, lane, observations[lane], keeps_estimates)
        _write_info(state, lane, infos)
        truncated[lane] = state.seen[lane].slot >= task.time_limit
        finished += truncated[lane]
    return finished, first_clipped_pair(pairs) if task.is_normalized else -1


@kernel
def _step_single(
    arrays: Arrays,
    first: float,
    second: float,
    out: NDArray[np.float32],
    beyond_paper: bool,
    keeps_estimates: bool,
) -> tuple[bool, float, float, Counts]:
    state, task = arrays[0], arrays[2][0]
    in_range, reward = is_pair(first, second, task.is_normalized, task.max_channels), 0.0
    if in_range:
        reward = step_lane(arrays, 0, first, second, beyond_paper, keeps_estimates)
        if keeps_estimates:
            take_in(arrays[1], 0, state.seen[0])
        show_lane(arrays, 0, out, keeps_estimates)
    return in_range, reward, state.seen[0].p, _counts(state, 0)


@kernel
def _write_infos(state: State, infos: Infos) -> None:
    for lane in range(len(state.seen)):
        _write_info(state, lane, infos)


@inline
def _write_info(state: State, lane: int, infos: Infos) -> None:
    out = infos[0][:, lane]
    out[0], out[1], out[2], out[3], out[4], out[5], out[6], out[7] = _counts(state, lane)
    infos[1][lane] = state.seen[lane].p
