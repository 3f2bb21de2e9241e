"""Steps that last from one announcement to the next, in lanes whose intervals differ."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mcra_gym.channel.simulator import rows_for_slot
from mcra_gym.channel.state import of_lane
from mcra_gym.control.announcement import Control, read_control
from mcra_gym.envs.engine import Engine
from mcra_gym.envs.stepping import EngineArrays, observe_lane, play_lane, take_in
from mcra_gym.support.jit import kernel

Array = NDArray[np.float64]
Observations = NDArray[np.float32]


def announce(engine: Engine, actions: Any) -> tuple[Observations, Array]:
    """The observations before each lane's next announcement, and its mean reward until then."""
    controls = engine.controls(actions)
    observations, rewards, lane = engine.new_observations(), np.zeros(engine.lanes), 0
    while (lane := _announce_from(lane, engine.arrays, controls, observations, rewards)) >= 0:
        engine.keep_up()
    return observations, rewards


@kernel
def _announce_from(
    first: int,
    arrays: EngineArrays,
    controls: NDArray[np.void],
    observations: Observations,
    rewards: Array,
) -> int:
    """Play the lanes from `first` on. Returns one that stopped for lack of device rows, or −1."""
    for lane in range(first, len(controls)):
        if not _play_interval(
            arrays, lane, read_control(controls[lane]), observations[lane], rewards
        ):
            return lane
    return -1


@kernel
def _play_interval(
    arrays: EngineArrays, lane: int, control: Control, out: Observations, rewards: Array
) -> bool:
    """Play up to the lane's next announcement. Returns False if device rows run out first."""
    state = arrays.state
    rules, seen = of_lane(state.rules, lane), state.seen[lane]
    while rows_for_slot(rules, state.hidden[lane], seen) <= state.devices.shape[1]:
        rewards[lane] += play_lane(arrays, lane, control) / rules.feedback_interval
        take_in(arrays, lane)
        if seen.slot % rules.feedback_interval == 0:
            observe_lane(arrays, lane, out)
            return True
    return False
