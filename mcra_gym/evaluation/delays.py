"""The delay of each device. Where waiting devices are alike, who leaves is a uniform draw."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mcra_gym.channel.state import State
from mcra_gym.slot.streams import STREAM, below, seed_streams
from mcra_gym.support.jit import kernel

MAX_WAITING = 40_000_000  # runs × the largest backlog, at 8 bytes each


class DeviceDelays:
    def __init__(self, seeds: NDArray[np.uint64]) -> None:
        self._streams = np.zeros(len(seeds), STREAM)
        seed_streams(self._streams, seeds, 0)
        self._arrival_slots = np.zeros((len(seeds), 16), np.int64)
        self._waiting = np.zeros(len(seeds), np.int64)
        self._histogram = np.zeros(1024, np.int64)
        self._overflowed = False

    def update(self, state: State, slot: int) -> None:
        """Follow the devices through `slot`, which has just been played."""
        if slot + 2 > len(self._histogram):  # no delay is longer than the run
            self._histogram = np.pad(self._histogram, (0, len(self._histogram)))
        hidden = state.hidden
        if state.devices.size:
            _count_followed(hidden, state.devices, self._histogram)
            return
        while not self._overflowed:
            arrays = self._arrival_slots, self._waiting, self._streams, self._histogram
            room = _update(hidden, slot, *arrays)
            if room == 0:
                return
            self._overflowed = room * len(hidden) > MAX_WAITING
            if not self._overflowed:
                more = room * 3 // 2 - self._arrival_slots.shape[1]
                self._arrival_slots = np.pad(self._arrival_slots, ((0, 0), (0, more)))

    @property
    def histogram(self) -> NDArray[np.int64] | None:
        """Entry d counts the devices delivered with a delay of d slots. None if too many waited."""
        return None if self._overflowed else np.trim_zeros(self._histogram, "b").copy()

    def forget(self) -> None:
        self._histogram[:] = 0

    def summary(self, deadline: int | None) -> dict[str, Any]:
        within = np.cumsum(self._histogram)
        if self._overflowed:
            warnings.warn(f"no device delays: over {MAX_WAITING:,} devices waited", stacklevel=2)
        if self._overflowed or within[-1] == 0:
            return {}
        p50, p99, p999 = np.searchsorted(within, np.array([0.5, 0.99, 0.999]) * within[-1]).tolist()
        missed = (
            None if deadline is None else float(self._histogram[deadline + 1 :].sum() / within[-1])
        )
        return {
            "device_delay_mean": float(self._histogram @ np.arange(len(within)) / within[-1]),
            "delay_p50": p50,
            "delay_p99": p99,
            "delay_p999": p999,
            "deadline_miss": missed,
        }


@kernel
def _count_followed(
    hidden: NDArray[np.void], devices: NDArray[np.void], histogram: NDArray[np.int64]
) -> None:
    for lane in range(len(hidden)):
        for place in range(hidden[lane].delivered):
            histogram[devices[lane, place].delay] += 1


@kernel
def _update(
    hidden: NDArray[np.void],
    slot: int,
    arrival_slots: NDArray[np.int64],
    waiting: NDArray[np.int64],
    streams: NDArray[np.void],
    histogram: NDArray[np.int64],
) -> int:
    """Returns 0, or the room that a lane needs, in which case nothing was changed."""
    room = 0
    for lane in range(len(hidden)):
        room = max(room, hidden[lane].backlog + hidden[lane].delivered)
    if room > arrival_slots.shape[1]:
        return room
    for lane in range(len(hidden)):
        active = hidden[lane].backlog + hidden[lane].delivered
        for place in range(waiting[lane], active):
            arrival_slots[lane, place] = slot
        for _ in range(hidden[lane].delivered):
            place = below(streams[lane], active)
            active -= 1
            histogram[slot - arrival_slots[lane, place] + 1] += 1
            arrival_slots[lane, place] = arrival_slots[lane, active]
        waiting[lane] = active
    return 0
