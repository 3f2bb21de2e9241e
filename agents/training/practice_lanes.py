"""The lanes that the learner practises on, and how their episodes start."""

import numpy as np
from numpy.typing import NDArray

from mcra_gym.channel.arrivals import draw_arrivals
from mcra_gym.channel.simulator import Simulator
from mcra_gym.channel.state import State, of_lane
from mcra_gym.scenario import Scenario
from mcra_gym.support.jit import kernel

from .recipes import Recipe

Integers = NDArray[np.int64]

_LOWEST_FIRST_LOG_P = -10.0
_FEEDBACK_ROUNDS = 20  # an episode lasts at least so many delays and intervals, on average
_SILENT_SHARE = 0.4
_MOST_DRAWS = 50


def set_starts(
    simulator: Simulator,
    scenario: Scenario,
    lanes: Integers,
    crowded: Integers,
    crowds: NDArray[np.float64],
    random: np.random.Generator,
) -> None:
    """Let `lanes` start as in `scenario`, but the `crowded` with `crowds` in a random class."""
    hidden, members = simulator.members.state.hidden, scenario.members
    places = random.integers(len(members), size=len(crowded)) if scenario.classes else 0
    crowded_rows = simulator.class_lanes(crowded)[np.arange(len(crowded)), places]
    for end, name in enumerate(("smallest_start", "largest_start")):
        hidden[name][simulator.class_lanes(lanes)] = [m.initial_backlog[end] for m in members]
        hidden[name][crowded_rows] = crowds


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
        ends = self._random.random(self._recipe.lanes) < played_slots / self._mean_slots
        lanes = np.flatnonzero(ends | self._is_over())
        self._start(lanes)
        return lanes

    def _is_over(self) -> NDArray[np.bool_]:
        state, schedule = self.simulator.state, self._scenario.schedule
        last_slot = schedule.duration if schedule else np.inf
        is_over: NDArray[np.bool_] = (state.seen["slot"] > last_slot) & (
            state.hidden["backlog"] == 0
        )
        return is_over

    def rule(self, name: str) -> Integers:
        """A keyword's value in each lane."""
        return np.broadcast_to(self.simulator.state.rules[name], self._recipe.lanes)

    def hides_crowd(self) -> NDArray[np.bool_]:
        """Where a crowd has had no slot to show in. Charged for it, a policy starts timidly."""
        is_new = self.simulator.state.seen["slot"] == self._first_slots
        hides: NDArray[np.bool_] = is_new & self.is_crowded
        return hides

    def _start(self, lanes: Integers) -> None:
        simulator, recipe, random = self.simulator, self._recipe, self._random
        self.is_crowded[lanes] = random.random(len(lanes)) < recipe.crowded_share
        crowded = lanes[self.is_crowded[lanes]]
        channels = np.array([simulator.scenarios[lane].channels for lane in crowded])
        crowds = channels * recipe.crowded_backlog ** random.random(len(crowded))
        set_starts(simulator, self._scenario, lanes, crowded, crowds, random)
        simulator.begin_traffic(lanes)
        simulator.start_lanes(lanes)
        if simulator.classes:  # the trials of a new crowd need room too
            simulator.keep_up()
        if self._schedule:
            self._skip_into_schedule(lanes)
        # Some begin at any p, so that the network also learns to leave one that is far too low.
        rows, seen = simulator.class_lanes(crowded).ravel(), simulator.members.state.seen
        misled = rows[random.random(len(rows)) < 0.3]
        first_p = np.exp(_LOWEST_FIRST_LOG_P * random.random(len(misled)))
        seen["p"][misled] = seen["announced_p"][misled] = first_p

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


class DrawnLanes(PracticeLanes):
    """Each episode draws its system. Some take over in mid-run, unknown to the base station."""

    def _is_over(self) -> NDArray[np.bool_]:
        state = self.simulator.state
        is_lost = (
            state.hidden["backlog"] > 3 * self._recipe.crowded_backlog * state.seen["channels"]
        )
        return np.asarray(is_lost | super()._is_over())

    def _start(self, lanes: Integers) -> None:
        simulator = self.simulator
        seen, has_run = simulator.state.seen[lanes], simulator.state.seen["slot"][lanes] > 0
        share = _SILENT_SHARE if self._recipe.systems else 0.0
        is_silent = has_run & (self._random.random(len(lanes)) < share)
        wanted = np.where(is_silent, seen["channels"], 0)
        systems = [self._drawn(channels) for channels in wanted]
        simulator.change([(each, [lane]) for each, lane in zip(systems, lanes, strict=True)])
        super()._start(lanes)
        is_silent &= simulator.state.seen["channels"][lanes] == wanted
        simulator.state.seen[lanes[is_silent]] = seen[is_silent]
        self._first_slots[lanes] = simulator.state.seen["slot"][lanes]

    def _drawn(self, channels: int) -> Scenario:
        """One with so many channels, if a few draws find it. Any will do for 0."""
        for _ in range(_MOST_DRAWS):
            changes = self._recipe.drawn_changes(self._random)
            if channels in (0, changes.get("channels", channels)):
                break
        return self._scenario.changed(**changes)


@kernel
def _redraw_arrivals(state: State, lanes: Integers) -> None:
    for lane in lanes:
        draw_arrivals(state, of_lane(state.rules, lane), lane)
