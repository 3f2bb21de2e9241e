"""What a learning device observes, does and earns."""

import math
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from mcra_gym.control import Setting
from mcra_gym.control.devices import DEVICE_SPACE_LABEL, DeviceView, frame_slots, population_of
from mcra_gym.support.jit import Record, inline, kernel

# The size depends on neither N nor M, and every entry lies in [−1, 1].
DEVICE_NAMES = (
    *("number", "column_cos", "column_sin", "row_cos", "row_sin"),
    *("has_message", "waited", "age", "sent", "acknowledged"),
    *("slot_cos", "slot_sin", "idle", "single", "collided", "delivered"),
)
_ROW, _OWN, _SHARED = map(DEVICE_NAMES.index, ("row_cos", "has_message", "slot_cos"))

DEVICE_ACTION_MODES = ("channel", "set")
DEVICE_REWARD_MODES = ("throughput", "age", "drift")
THROUGHPUT, AGE, DRIFT = range(len(DEVICE_REWARD_MODES))

Floats = NDArray[np.float32]


def device_observation_space() -> spaces.Box:
    space = spaces.Box(-1, 1, (len(DEVICE_NAMES),), np.float32)
    vars(space)[DEVICE_SPACE_LABEL] = True
    return space


def device_action_space(action_mode: str, channels: int) -> spaces.Space[Any]:
    return spaces.MultiBinary(channels) if action_mode == "set" else spaces.Discrete(channels + 1)


def identities(setting: Setting) -> Floats:
    """The entries that tell each device d its number: d/N, and d mod M and d div M as angles."""
    numbers = np.arange(population_of(setting))
    row, column = np.divmod(numbers, setting.channels)
    angles = math.tau * column / setting.channels, math.tau * row / frame_slots(setting)
    waves = [wave(angle) for angle in angles for wave in (np.cos, np.sin)]
    return np.column_stack([numbers / len(numbers), *waves]).astype(np.float32)


def observations_of(view: DeviceView, identity: Floats) -> Floats:
    observations = np.empty((*view.shape, len(DEVICE_NAMES)), np.float32)
    _observe_lanes(view._own, view._seen, identity, observations)
    return observations


@kernel
def _observe_lanes(
    own: NDArray[np.void], seen: NDArray[np.void], identity: Floats, out: Floats
) -> None:
    for lane in range(len(out)):
        observe_devices(own[lane], seen[lane], identity, out[lane])


@inline
def observe_devices(own: NDArray[np.void], seen: Record, identity: Floats, out: Floats) -> None:
    """A row for each device of one lane, from its own record and the broadcast."""
    frame = (len(own) + seen.channels - 1) // seen.channels
    # The slot's place in the frame is the angle of a row, which is quicker to look up than compute.
    row_of_slot, share = identity[seen.slot % frame * seen.channels], 1 / seen.channels
    angle = np.float64(row_of_slot[_ROW]), np.float64(row_of_slot[_ROW + 1])
    counts = seen.idle * share, seen.single * share, seen.collided * share
    shared = (*angle, *counts, min(seen.delivered * share, 1.0))
    for number in range(len(own)):
        device, row = own[number], out[number]
        for entry in range(_OWN):
            row[entry] = identity[number, entry]
        row[_OWN], row[_OWN + 1] = device.has_message, _squashed(device.waited, frame)
        row[_OWN + 2], row[_OWN + 3] = _squashed(device.age, frame), device.sent > 0
        row[_OWN + 4] = device.acknowledged
        for entry in range(len(shared)):
            row[_SHARED + entry] = shared[entry]


@inline
def _squashed(count: int, middle: int) -> float:
    """Maps [0, ∞) to [−1, 1), and `middle` to 0."""
    return float(np.float32(count - middle) / np.float32(count + middle))


@inline
def device_reward(mode: int, own: Record, age_before: float, energy_price: float) -> float:
    """A device's own reward for the slot just played."""
    energy: float = energy_price * own.sent
    if mode == THROUGHPUT:
        return float(own.acknowledged - energy)
    return float((age_before if mode == DRIFT else 0.0) - own.age - energy)
