"""The compiled step: decode the action, play the slot, and give the reward and the observation.

The classes of `EngineArrays`, its state and its observer are compiled in. So an id pays for nothing
that it does not use, neither in a step nor while it compiles.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcra_gym.channel.dynamics import active_devices, advance_lane, start_lane
from mcra_gym.channel.state import State, of_lane
from mcra_gym.control.announcement import Array, fits, read_control, write_control
from mcra_gym.envs.info import Infos, lane_counts, write_info
from mcra_gym.filters.tracking import track
from mcra_gym.modes.class_observation import write_classes
from mcra_gym.modes.decoding import DECODER, decode, decode_lanes, is_clipped
from mcra_gym.modes.observer import Floats, Observer
from mcra_gym.modes.regret import regret_reward, situation_of
from mcra_gym.modes.rewards import REWARDER, is_regret, sampled_reward, waiting_cost
from mcra_gym.support.jit import inline, kernel, record_type

# What all lanes share. It is one record, since each further array would slow every call.
TASK = record_type(time_limit="i8", has_trackers="?", decoder=DECODER, rewarder=REWARDER)

PLAYED, CLIPPED, REFUSED = range(3)  # what became of an action


class _Arrays(NamedTuple):
    state: State
    observer: Observer
    task: NDArray[np.void]  # of type TASK. Each further class has one more, for its decoder


class EngineArrays(_Arrays):
    """All that the kernels know of an environment."""

    uses_models = True  # a switch: whether a mode may need the running estimates or the regret


class ModelFreeArrays(EngineArrays):
    uses_models = False


@inline
def decision_of(arrays: EngineArrays, lane: int, numbers: Array) -> Any:
    """What the numbers of an action mean in the lane's coming slot, for `advance_lane`."""
    state, trackers = arrays.state, arrays.observer.trackers
    channels = state.seen[lane].channels
    if state.has_classes:
        for place in range(len(state.turns)):
            control = decode(arrays.task[place].decoder, numbers, channels, trackers, lane)
            write_control(control, state.turns[place].control)
        return None
    return decode(arrays.task[0].decoder, numbers, channels, trackers, lane)


@inline
def play_lane(arrays: EngineArrays, lane: int, decision: Any) -> float:
    """Play one slot, and return its reward."""
    state, rewarder = arrays.state, arrays.task[0].rewarder
    rules, hidden, seen = of_lane(state.rules, lane), state.hidden[lane], state.seen[lane]
    waiting, situation = waiting_cost(state, lane), situation_of(rules, hidden, seen)
    advance_lane(state, lane, decision)
    if arrays.uses_models and is_regret(rewarder):
        return regret_reward(rewarder.memos, situation, seen.p, int(np.int64(seen.replicas)))
    return sampled_reward(rewarder, state, lane, waiting)


@inline
def take_in(arrays: EngineArrays, lane: int) -> None:
    """Update the lane's running estimates and memory with the last slot."""
    observer, seen = arrays.observer, arrays.state.seen[lane]
    if arrays.uses_models and arrays.task[0].has_trackers:
        track(observer.trackers[lane], seen)
    observer.update(observer, lane, seen)


@inline
def observe_lane(arrays: EngineArrays, lane: int, out: Floats) -> None:
    state, observer = arrays.state, arrays.observer
    active = active_devices(state.hidden[lane])
    observer.write(observer, lane, state.seen[lane], state.queue[lane], active, out)
    if state.has_classes:
        first = lane * len(state.turns)
        write_classes(observer, state.classes.seen[first : first + len(state.turns)], out)


@kernel
def observe_lanes(arrays: EngineArrays, is_new: NDArray[np.bool_], out: Floats) -> None:
    """Write every lane's observation. Those of `is_new` have just been started."""
    for lane in range(len(out)):
        if is_new[lane]:
            take_in(arrays, lane)
        observe_lane(arrays, lane, out[lane])


@kernel
def step_lanes(
    arrays: EngineArrays,
    rows: Array,
    controls: NDArray[np.void],
    observations: Floats,
    rewards: Array,
    truncated: NDArray[np.bool_],
    infos: Infos,
) -> tuple[int, int]:
    """Returns how many lanes reached the time limit, and one with a clipped action or −1.

    If an action is out of range, no lane moves, and it returns −1 and the lane of that action.
    """
    state, observer, task = arrays.state, arrays.observer, arrays.task[0]
    misfit, clipped = decode_lanes(task.decoder, rows, state.seen, observer.trackers, controls)
    if misfit >= 0:
        return -1, misfit
    for lane in range(len(rows)):
        if state.seen[lane].slot >= task.time_limit:
            start_lane(state, lane)
            rewards[lane] = 0.0
        elif state.has_classes:
            rewards[lane] = play_lane(arrays, lane, decision_of(arrays, lane, rows[lane]))
        else:
            rewards[lane] = play_lane(arrays, lane, read_control(controls[lane]))
    # In short loops, the processor can overlap several lanes.
    if arrays.uses_models:
        for lane in range(len(observer.trackers)):
            track(observer.trackers[lane], state.seen[lane])
    for lane in range(len(rows)):
        observer.update(observer, lane, state.seen[lane])
    finished = 0
    for lane in range(len(rows)):
        observe_lane(arrays, lane, observations[lane])
        write_info(state, lane, infos)
        truncated[lane] = state.seen[lane].slot >= task.time_limit
        finished += truncated[lane]
    return finished, clipped


@kernel
def step_single(
    arrays: EngineArrays, numbers: Array, out: Floats
) -> tuple[int, float, float, tuple[int, ...]]:
    """Step lane 0. Returns what became of the action, the reward, p and the counts."""
    state, decoder, fate, reward = arrays.state, arrays.task[0].decoder, REFUSED, 0.0
    if fits(decoder.layout, numbers):
        fate = CLIPPED if is_clipped(decoder, numbers) else PLAYED
        reward = play_lane(arrays, 0, decision_of(arrays, 0, numbers))
        take_in(arrays, 0)
        observe_lane(arrays, 0, out)
    return fate, reward, state.seen[0].p, lane_counts(state, 0)
