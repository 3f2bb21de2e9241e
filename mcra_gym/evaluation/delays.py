"""The delay of each delivered message.

Where waiting devices are alike, the simulator only counts them. Those that it delivers are then a
uniform draw among them.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcra_gym.slot.streams import STREAM, below, seed_streams
from mcra_gym.support.jit import inline, kernel

MAX_WAITING = 40_000_000  # runs × the largest backlog, at 8 bytes each

# The fields of `DelayCounts`, and the deadline.
Counters = tuple[NDArray[np.int64], NDArray[np.int64], NDArray[np.int64], int]

_NO_DEADLINE = 2**62
_TAIL_RUNS = 10  # those with the longest delays, which show how long delays cluster


class DelayCounts(NamedTuple):
    """Of the delivered messages."""

    histogram: NDArray[np.int64]  # entry d counts those of all runs with a delay of d slots
    late: NDArray[np.int64]  # in each run, those with a delay above the deadline
    longest: NDArray[np.int64]  # the longest delay in each run

    def late_at_once(self) -> float:
        """How many messages one spell of congestion makes late, judged by the longest delays.

        A deadline that was never missed cannot tell, so this takes one that a few runs missed.
        """
        runs = len(self.longest)
        deadline = np.sort(self.longest)[-1 - min(_TAIL_RUNS, runs // 4)]
        late_runs = np.count_nonzero(self.longest > deadline)
        if late_runs == 0:
            return 1.0
        spells = -runs * math.log1p(-late_runs / runs)  # some runs had more than one
        return float(self.histogram[deadline + 1 :].sum() / spells)


def pooled_counts(of_classes: list[DelayCounts | None]) -> DelayCounts | None:
    """Those of all classes together, if each has its own."""
    if not all(of_classes):
        return None
    histograms, late, longest = zip(*filter(None, of_classes), strict=True)
    histogram = np.zeros(max(map(len, histograms)), np.int64)
    for each in histograms:
        histogram[: len(each)] += each
    return DelayCounts(histogram, np.sum(late, axis=0), np.max(longest, axis=0))


class DeviceDelays:
    def __init__(
        self, seeds: NDArray[np.uint64], follows_devices: bool, deadline: int | None = None
    ) -> None:
        lanes, self._follows_devices = len(seeds), follows_devices
        self._streams = np.zeros(lanes, STREAM)
        seed_streams(self._streams, seeds, 0)
        self._deadline = min(deadline or _NO_DEADLINE, _NO_DEADLINE)
        self._arrival_slots = np.zeros((lanes, 16), np.int64)
        self._waiting = np.zeros(lanes, np.int64)
        self._histogram = np.zeros(1024, np.int64)
        self._late, self._longest = np.zeros((2, lanes), np.int64)
        self._overflowed = False

    def update(self, hidden: NDArray[np.void], devices: NDArray[np.void], slot: int) -> None:
        """Follow the devices through `slot`, which has just been played."""
        if slot + 2 > len(self._histogram):  # no delay is longer than the run
            self._histogram = np.pad(self._histogram, (0, len(self._histogram)))
        tally = self._histogram, self._late, self._longest, self._deadline
        if self._follows_devices:
            _count_followed(hidden, devices, tally)
            return
        while not self._overflowed:
            queues = self._arrival_slots, self._waiting, self._streams
            room = _count_alike(hidden, slot, *queues, tally)
            if room == 0:
                return
            self._overflowed = room * len(hidden) > MAX_WAITING
            if not self._overflowed:
                more = room * 3 // 2 - self._arrival_slots.shape[1]
                self._arrival_slots = np.pad(self._arrival_slots, ((0, 0), (0, more)))

    def counts(self) -> DelayCounts | None:
        """A copy of the counts so far, or None if more than `MAX_WAITING` devices waited."""
        if self._overflowed:
            return None
        histogram = np.trim_zeros(self._histogram, "b")
        return DelayCounts(histogram.copy(), self._late.copy(), self._longest.copy())

    def forget(self) -> None:
        self._histogram[:] = self._late[:] = self._longest[:] = 0


@inline
def _count(tally: Counters, lane: int, delay: int) -> None:
    histogram, late, longest, deadline = tally
    histogram[delay] += 1
    late[lane] += delay > deadline
    longest[lane] = max(longest[lane], delay)


@kernel
def _count_followed(hidden: NDArray[np.void], devices: NDArray[np.void], tally: Counters) -> None:
    for lane in range(len(hidden)):
        for place in range(hidden[lane].delivered):
            _count(tally, lane, devices[lane, place].delay)


@kernel
def _count_alike(
    hidden: NDArray[np.void],
    slot: int,
    arrival_slots: NDArray[np.int64],
    waiting: NDArray[np.int64],
    streams: NDArray[np.void],
    tally: Counters,
) -> int:
    """Draw which of the waiting devices were delivered, and return 0.

    If `arrival_slots` has too few columns, change nothing and return the number that it needs.
    """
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
            _count(tally, lane, slot - arrival_slots[lane, place] + 1)
            arrival_slots[lane, place] = arrival_slots[lane, active]
        waiting[lane] = active
    return 0
