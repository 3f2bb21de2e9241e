"""The lanes that the learner practises on, and how their episodes start."""

import numpy as np
from numpy.typing import NDArray

from mcra_gym.channel.arrivals import draw_arrivals
from mcra_gym.channel.dynamics import start_lane
from mcra_gym.channel.simulator import Simulator
from mcra_gym.channel.state import State, of_lane
from mcra_gym.support.jit import kernel

from .recipes import Recipe

Integers = NDArray[np.int64]

_LOWEST_FIRST_LOG_P = -10.0
_FEEDBACK_ROUNDS = 20  # an episode lasts at least so many delays and intervals, on average


class PracticeLanes:
    """Episodes have random lengths, so that some are long, and the network cannot time them."""

    def __init__(self, recipe: Recipe, random: np.random.Generator) -> None:
        self._recipe, self._random = recipe, random
        self._scenario = scenario = recipe.training_scenario()
        self.simulator = Simulator(scenario, recipe.lanes)
        self.simulator.seed(random.integers(2**62, size=recipe.lanes).tolist())
        self.is_crowded = np.zeros(recipe.lanes, bool)
        self._first_slots = np.zeros(recipe.lanes, np.int64)
        feedback = scenario.feedback_delay + scenario.feedback_interval
        self._mean_slots = max(recipe.episode_steps, _FEEDBACK_ROUNDS * feedback)
        schedule = scenario.schedule
        self._schedule = schedule if schedule and len(schedule.slots) else None
        if self._schedule:
            expected = self._schedule.expected_arrivals()
            self._devices_to_come = np.rint(expected[::-1].cumsum()[::-1]).astype(np.int64)
        elif schedule:  # random traffic can only be played from its start
            self._mean_slots = max(self._mean_slots, schedule.duration // 2)
        self._start(np.arange(recipe.lanes))

    def restart_some(self, played_slots: int) -> Integers:
        """Start the episodes that follow those which end now, and return their lanes."""
        state, schedule = self.simulator.state, self._scenario.schedule
        ends = self._random.random(self._recipe.lanes) < played_slots / self._mean_slots
        if schedule:
            ends |= (state.seen["slot"] > schedule.duration) & (state.hidden["backlog"] == 0)
        lanes = np.flatnonzero(ends)
        self._start(lanes)
        return lanes

    def hides_crowd(self) -> NDArray[np.bool_]:
        """Where a crowd has had no slot to show in. Charged for it, a policy starts timidly."""
        is_new = self.simulator.state.seen["slot"] == self._first_slots
        hides: NDArray[np.bool_] = is_new & self.is_crowded
        return hides

    def _start(self, lanes: Integers) -> None:
        simulator, recipe, random = self.simulator, self._recipe, self._random
        state = simulator.state
        self.is_crowded[lanes] = random.random(len(lanes)) < recipe.crowded_share
        crowded = lanes[self.is_crowded[lanes]]
        crowds = self._scenario.channels * recipe.crowded_backlog ** random.random(len(crowded))
        ends = ("smallest_start", "largest_start")
        for name, usual in zip(ends, self._scenario.initial_backlog, strict=True):
            state.hidden[name][lanes] = usual
            state.hidden[name][crowded] = crowds
        if simulator.feed:
            simulator.feed.begin(state, simulator.scenarios, lanes.tolist())
        _start_lanes(state, lanes)
        if self._schedule:
            self._skip_into_schedule(lanes)
        # Some begin at any p, so that the network also learns to leave one that is far too low.
        misled = crowded[random.random(len(crowded)) < 0.3]
        first_p = np.exp(_LOWEST_FIRST_LOG_P * random.random(len(misled)))
        state.seen["p"][misled] = state.seen["announced_p"][misled] = first_p

    def _skip_into_schedule(self, lanes: Integers) -> None:
        """Begin a little before a random slot with traffic, so that all of a long trace is met."""
        assert self._schedule
        slots, random, state = self._schedule.slots, self._random, self.simulator.state
        leads = random.integers(self._mean_slots // 2 + 1, size=len(lanes))
        starts = np.maximum(random.choice(slots, len(lanes)) - leads, 0)
        starts -= starts % self._scenario.feedback_interval
        self._first_slots[lanes] = starts
        positions = np.searchsorted(slots, starts)
        state.seen["slot"][lanes], state.hidden["schedule_position"][lanes] = starts, positions
        state.hidden["devices_to_come"][lanes] = self._devices_to_come[positions]
        _redraw_arrivals(state, lanes)


@kernel
def _start_lanes(state: State, lanes: Integers) -> None:
    for lane in lanes:
        start_lane(state, lane, True)


@kernel
def _redraw_arrivals(state: State, lanes: Integers) -> None:
    for lane in lanes:
        draw_arrivals(state, of_lane(state.rules, lane), lane, True)
