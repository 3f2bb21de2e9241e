"""Carries random traffic, which is Python code, into the arrays that kernels read."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from mcra_gym.channel.state import State
from mcra_gym.scenario import Scenario
from mcra_gym.scenario.random_traffic import Draw, RandomTraffic
from mcra_gym.slot.streams import below
from mcra_gym.support.generators import global_states
from mcra_gym.support.jit import kernel

BLOCK_SLOTS = 128
MAX_FED_LANES = 100_000


class Feed:
    """Keeps each lane's row of `state.drawn` filled with the block of its coming slots."""

    def __init__(self, lanes: int) -> None:
        self._draws: dict[int, Draw] = {}
        self._last_slots = np.full(lanes, -1)  # of each block; −1 where traffic is not random

    def begin(self, state: State, scenarios: Sequence[Scenario], lanes: list[int]) -> None:
        """Draw new traffic for `lanes`, which are about to start."""
        self._last_slots[lanes] = -1
        drawn = []
        for lane in lanes:
            traffic, duration = scenarios[lane].traffic, scenarios[lane].duration
            if isinstance(traffic, RandomTraffic):
                self._draws[lane] = Draw(traffic, next_seed(state.traffic_streams, lane), duration)
                drawn.append(lane)
        self._fill(state, drawn)

    def top_up(self, state: State) -> None:
        """Call before each step, which draws the arrivals of the slot after its own."""
        self._fill(state, np.flatnonzero(state.seen["slot"] == self._last_slots).tolist())

    def _fill(self, state: State, lanes: list[int]) -> None:
        if not lanes:
            return
        before = global_states()
        for lane in lanes:
            state.drawn[lane] = self._draws[lane].take(BLOCK_SLOTS)
            self._last_slots[lane] += BLOCK_SLOTS
        if global_states() != before:  # by the traffic, on a rare branch, or by another thread
            for lane in lanes:
                start = int(self._last_slots[lane]) + 1 - BLOCK_SLOTS
                self._draws[lane].check_repeats(start, state.drawn[lane])


@kernel
def next_seed(streams: NDArray[np.void], lane: int) -> int:
    return below(streams[lane], 2**53)
