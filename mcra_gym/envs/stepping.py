"""The compiled step: decode the action, play the slot, and give the reward and the observation.

Four switches are compiled in, so that an id pays for nothing that it does not use, neither in a
step nor while it compiles. `beyond_paper` and `has_stages` are those of `advance_lane`, and
`shows_system` is that of `take_in`. `keeps_estimates` is on if a mode remembers anything from slot
to slot: a history, the running estimates or the memos of the regret. With all on, any lane runs.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcra_gym.channel.dynamics import active_devices, advance_lane, start_lane
from mcra_gym.channel.state import State, of_lane
from mcra_gym.envs.info import Infos, lane_counts, write_info
from mcra_gym.modes.actions import decode, first_bad_pair, first_clipped_pair, is_valid_pair
from mcra_gym.modes.observations import Observer, take_in, take_in_all, write_observation
from mcra_gym.modes.regret import situation_of
from mcra_gym.modes.rewards import REWARDER, slot_reward
from mcra_gym.support.jit import inline, kernel, record_type

# What all lanes share. It is one record, since each further array would slow every call.
TASK = record_type(time_limit="i8", max_channels="i8", decoding="i8", rewarder=REWARDER)


class EngineArrays(NamedTuple):
    """All that the kernels know of an environment."""

    state: State
    observer: Observer
    task: NDArray[np.void]  # one record of type TASK


@inline
def step_lane(
    arrays: EngineArrays,
    lane: int,
    first: float,
    second: float,
    beyond_paper: bool,
    keeps_estimates: bool,
    has_stages: bool = True,
) -> float:
    """Play one slot under the action (`first`, `second`), and return its reward."""
    decoding, channels = arrays.task[0].decoding, arrays.state.seen[lane].channels
    trackers = arrays.observer.trackers
    p, replicas = decode(decoding, first, second, channels, trackers, lane, keeps_estimates)
    return _play_lane(arrays, lane, p, replicas, beyond_paper, keeps_estimates, has_stages)


@inline
def _play_lane(
    arrays: EngineArrays,
    lane: int,
    p: float,
    replicas: int,
    beyond_paper: bool,
    keeps_estimates: bool,
    has_stages: bool,
) -> float:
    state, task = arrays.state, arrays.task[0]
    rules, hidden, seen = of_lane(state.rules, lane), state.hidden[lane], state.seen[lane]
    backlog, situation = hidden.backlog, situation_of(rules, hidden, seen)
    advance_lane(state, lane, p, replicas, beyond_paper, has_stages)
    return slot_reward(
        task.rewarder, rules, hidden, seen, backlog, situation, beyond_paper, keeps_estimates
    )


@inline
def observe_lane(
    arrays: EngineArrays,
    lane: int,
    out: NDArray[np.float32],
    keeps_estimates: bool,
    shows_system: bool = True,
) -> None:
    seen, active = arrays.state.seen[lane], active_devices(arrays.state.hidden[lane])
    write_observation(arrays.observer, lane, seen, active, out, keeps_estimates, shows_system)


@kernel
def observe_lanes(
    arrays: EngineArrays, out: NDArray[np.float32], keeps_estimates: bool, shows_system: bool
) -> None:
    for lane in range(len(out)):
        observe_lane(arrays, lane, out[lane], keeps_estimates, shows_system)


@kernel
def start_lanes(
    arrays: EngineArrays,
    mask: NDArray[np.bool_],
    out: NDArray[np.float32],
    beyond_paper: bool,
    keeps_estimates: bool,
    shows_system: bool,
) -> None:
    for lane in range(len(mask)):
        if mask[lane]:
            start_lane(arrays.state, lane, beyond_paper)
            if keeps_estimates:
                take_in(arrays.observer, lane, arrays.state.seen[lane], shows_system)
            observe_lane(arrays, lane, out[lane], keeps_estimates, shows_system)


@kernel
def step_lanes(
    arrays: EngineArrays,
    pairs: NDArray[np.float64],
    observations: NDArray[np.float32],
    rewards: NDArray[np.float64],
    truncated: NDArray[np.bool_],
    infos: Infos,
    beyond_paper: bool,
    keeps_estimates: bool,
    has_stages: bool,
    shows_system: bool,
) -> tuple[int, int]:
    """Returns how many lanes reached the time limit, and the first with a clipped action or −1.

    If an action is out of range, no lane moves, and it returns −1 and the lane of that action.
    """
    state, task = arrays.state, arrays.task[0]
    bad_lane = first_bad_pair(pairs, task.decoding, task.max_channels)
    if bad_lane >= 0:
        return -1, bad_lane
    # In a loop of their own, the processor overlaps the lanes' powers. Each (p, K) then waits in
    # `infos`, which are written only at the end.
    trackers, all_replicas, all_p = arrays.observer.trackers, infos[0][0], infos[1]
    for lane in range(len(pairs)):
        first, second, channels = pairs[lane, 0], pairs[lane, 1], state.seen[lane].channels
        all_p[lane], all_replicas[lane] = decode(
            task.decoding, first, second, channels, trackers, lane, keeps_estimates
        )
    for lane in range(len(pairs)):
        if state.seen[lane].slot >= task.time_limit:
            start_lane(state, lane, beyond_paper)
            rewards[lane] = 0.0
        else:
            p, replicas = all_p[lane], all_replicas[lane]
            rewards[lane] = _play_lane(
                arrays, lane, p, replicas, beyond_paper, keeps_estimates, has_stages
            )
    if keeps_estimates:
        take_in_all(arrays.observer, state.seen, shows_system)
    finished = 0
    for lane in range(len(pairs)):
        observe_lane(arrays, lane, observations[lane], keeps_estimates, shows_system)
        write_info(state, lane, infos)
        truncated[lane] = state.seen[lane].slot >= task.time_limit
        finished += truncated[lane]
    return finished, first_clipped_pair(pairs, task.decoding)


@kernel
def step_single(
    arrays: EngineArrays,
    first: float,
    second: float,
    out: NDArray[np.float32],
    beyond_paper: bool,
    keeps_estimates: bool,
    has_stages: bool,
    shows_system: bool,
) -> tuple[bool, float, float, tuple[int, ...]]:
    """Step lane 0. Returns whether the action was in range, the reward, p and the counts."""
    state, task = arrays.state, arrays.task[0]
    in_range, reward = is_valid_pair(first, second, task.decoding, task.max_channels), 0.0
    if in_range:
        reward = step_lane(arrays, 0, first, second, beyond_paper, keeps_estimates, has_stages)
        if keeps_estimates:
            take_in(arrays.observer, 0, state.seen[0], shows_system)
        observe_lane(arrays, 0, out, keeps_estimates, shows_system)
    return in_range, reward, state.seen[0].p, lane_counts(state, 0)
