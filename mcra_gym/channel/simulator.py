"""A batch of lanes, driven by announcements and free of any RL interface."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mcra_gym.channel.choosing import OWN, write_all_own
from mcra_gym.channel.dynamics import active_devices, advance_lane, start_lane
from mcra_gym.channel.feed import BLOCK_SLOTS, MAX_FED_LANES, Feed
from mcra_gym.channel.state import (
    SEEN,
    ChoosingState,
    FusedState,
    PaperState,
    State,
    new_state,
    of_lane,
    receiving_of,
    widened,
    with_scenario,
    with_schedules,
)
from mcra_gym.control import Announcement, View
from mcra_gym.control.announcement import NO_LAW, Limits, first_misfit, literal_control
from mcra_gym.control.devices import DeviceView, check_set_size, population_of
from mcra_gym.scenario import Scenario
from mcra_gym.scenario.random_traffic import RandomTraffic
from mcra_gym.slot.stages import needs_stages
from mcra_gym.slot.streams import seed_streams
from mcra_gym.support.checks import InputError, whole_number
from mcra_gym.support.jit import Record, entry_point, inline, kernel

MAX_LANES = 1_000_000
MAX_IN_FLIGHT = 50_000_000  # lanes × feedback_delay, at 24 bytes each
MAX_FOLLOWED = 40_000_000  # lanes × the devices followed in the fullest one, at 64 bytes each
MAX_POPULATIONS = 10_000_000  # lanes × population


class Simulator:
    """`lanes` independent systems, which begin as copies of one scenario."""

    def __init__(self, scenario: Scenario, lanes: int, record_outcomes: bool = False) -> None:
        self.lanes = whole_number("the number of environments", lanes, 1, MAX_LANES)
        check_size(scenario, self.lanes)
        self.scenarios = [scenario] * self.lanes
        self.state = new_state(scenario, self.lanes, record_outcomes)
        self.feed: Feed | None = None
        self.needs_upkeep = self.has_laws = False
        self.kind: type = (
            PaperState  # the leanest class of `State` whose kernels play all its lanes
        )
        self.limits = Limits.of(scenario)
        # Each field lies in one piece, which is quicker to write.
        self._rows = np.full((self.lanes, len(scenario.controls) + 1), float(NO_LAW), order="F")
        self._provide_for(scenario, 0)

    @property
    def scenario(self) -> Scenario:
        """That of the first lane, and so of all until `change` parts them."""
        return self.scenarios[0]

    def change(self, changes: Sequence[tuple[Scenario, list[int]]]) -> None:
        """Give each list of lanes its scenario. They must be started next, and `state` is new."""
        for scenario, lanes in changes:
            self.state = with_scenario(self.state, scenario, np.array(lanes))
            self._provide_for(scenario, lanes[0])
            for lane in lanes:
                self.scenarios[lane] = scenario
        self.state = with_schedules(self.state, self.scenarios)
        if self.has_laws:
            self.allow_laws(1)

    def _provide_for(self, scenario: Scenario, lane: int) -> None:
        """`lane` is one whose rules are those of `scenario`."""
        if isinstance(scenario.traffic, RandomTraffic) and not self.feed:
            self.feed = Feed(self.lanes)
            self.state = self.state._replace(drawn=widened(self.state.drawn, BLOCK_SLOTS))
        most_channels = max(self.limits.max_channels, scenario.max_channels)
        self.limits = self.limits._replace(max_channels=most_channels)
        self._layout = _layout_of(self.limits)
        self.needs_upkeep |= bool(self.feed) or scenario.follows_devices
        receiving = self.state.rules["receiving"][min(lane, len(self.state.rules) - 1)]
        if needs_stages(receiving, scenario.max_channels):
            self.kind = State
        elif self.kind is PaperState and not scenario.is_paper_model:
            self.kind = FusedState

    def seed(self, seeds: Sequence[int], lanes: Any = slice(None)) -> None:
        """Restart the random streams of `lanes`, one seed each."""
        words = np.array([seed % 2**64 for seed in seeds], np.uint64)
        state = self.state
        all_streams = state.traffic_streams, state.channel_streams, state.hidden["receiver_stream"]
        for purpose, streams in enumerate(all_streams):
            fresh = np.zeros(len(words), streams.dtype)
            seed_streams(fresh, words, purpose)
            streams[lanes] = fresh

    def start(self) -> None:
        if self.feed:
            self.feed.begin(self.state, self.scenarios, list(range(self.lanes)))
        self.start_lanes(np.arange(self.lanes))

    def start_lanes(self, lanes: NDArray[np.int64]) -> None:
        """Any random traffic of theirs must have begun."""
        _start_kernel(self.kind)(self.state, np.ascontiguousarray(lanes, np.int64))

    def keep_up(self) -> None:
        """Do before a slot what kernels cannot: draw users' traffic, and make room for devices."""
        if self.feed:
            self.feed.top_up(self.state)
        rows = _rows_needed(self.state.rules, self.state.hidden, self.state.seen)
        if rows > self.state.devices.shape[1]:
            _check_followed(self.lanes, rows)
            rows = min(rows * 3 // 2 + 16, MAX_FOLLOWED // self.lanes)
            self.state = self.state._replace(devices=widened(self.state.devices, rows))

    def step(self, *fields: Any) -> None:
        """`play`, for the fields of an `Announcement`."""
        self.play(Announcement(*fields))

    def play(self, announcement: Announcement) -> None:
        """Play one slot in every lane. A bad value is refused before any lane moves."""
        rows = self.rows_of(announcement)
        if self.needs_upkeep:
            self.keep_up()
        if (lane := _step_kernel(self.kind)(self.state, self._layout, rows)) >= 0:
            self.limits.refuse(rows[lane])

    def rows_of(self, announcement: Announcement) -> NDArray[np.float64]:
        """Each lane's numbers, in the layout with a law. `state` may then be new."""
        chances = self.limits.write(announcement, self._rows)
        if chances is not None:
            self._rows[:, -1] = self.store_laws(chances)
        elif self.has_laws:
            self._rows[:, -1] = NO_LAW
        return self._rows

    def step_devices(self, choices: NDArray[np.int16]) -> None:
        """Play one slot of a population's own choices, as `as_choices` returns them."""
        self.make_room(choices.shape[2])
        _step_choosing(ChoosingState(*self.state), choices)

    def make_room(self, replicas: int) -> None:
        """For a slot in which every device of the population chooses so many channels."""
        devices = population_of(self.scenario)
        if devices * replicas >= self.state.scratch.shape[1]:
            check_set_size(self.lanes, devices, replicas)
            scratch = widened(self.state.scratch, devices * replicas + 1)
            self.state = self.state._replace(scratch=scratch)

    def device_view(self, random: np.random.Generator) -> DeviceView:
        """A copy of what each device of a population sees."""
        own = np.empty((self.lanes, population_of(self.scenario)), OWN)
        write_all_own(self.state, own)
        return DeviceView(own, self.view().records, random)

    def allow_laws(self, most_replicas: int) -> None:
        """Make room for laws of K up to `most_replicas`. `state` may then be new."""
        rows, width = self.state.laws.shape
        needed_rows = self.lanes * (self.state.queue.shape[1] + 2)
        if needed_rows > rows or most_replicas >= width:
            size = needed_rows * max(most_replicas, width - 1)
            whole_number("lanes × (feedback_delay + 2) × a law's largest K", size, 0, MAX_IN_FLIGHT)
            more = (0, max(needed_rows - rows, 0)), (0, max(most_replicas + 1 - width, 0))
            self.state = self.state._replace(laws=np.pad(self.state.laws, more, constant_values=1))
        self.has_laws, self.kind = True, State

    def store_laws(self, chances: NDArray[np.float64]) -> NDArray[np.int64]:
        """Keep `chances[lane, K]` for each lane's next announcement, and return their rows.

        A lane uses its rows in turn: for the announcement in force, those under way, and this one.
        """
        width = chances.shape[1]
        self.allow_laws(width - 1)
        rules, laws = self.state.rules, self.state.laws
        announcements = -(-self.state.seen["slot"] // rules["feedback_interval"])
        turns = announcements % (rules["feedback_delay"] + 2)
        rows: NDArray[np.int64] = turns * self.lanes + np.arange(self.lanes)
        laws[rows, :width] = np.minimum(chances.cumsum(axis=1), 1)
        laws[rows, width - 1 :] = 1
        return rows

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        """A receiver's addresses hold only in the process that compiled it."""
        vars(self).update(attributes)
        for lane, scenario in enumerate(self.scenarios[: len(self.state.rules)]):
            if scenario.receiver:
                self.state.rules["receiving"][lane : lane + 1] = receiving_of(scenario)

    def view(self, oracle: bool = False) -> View:
        """A copy of what the base station sees; for an oracle, with N, λM and γ filled in."""
        seen = self.state.seen.view(np.uint8).copy().view(SEEN)  # bytes copy ten times faster
        if not oracle:
            return View(seen, self.state.queue)
        active = np.empty(self.lanes, np.int64)
        _reveal(self.state.hidden, seen, active)
        return View(seen, self.state.queue, active)


def check_size(scenario: Scenario, lanes: int) -> None:
    """Refuse a batch that would not fit in memory."""
    if lanes * scenario.feedback_delay > MAX_IN_FLIGHT:
        raise InputError(
            f"the number of environments times feedback_delay must be at most {MAX_IN_FLIGHT:,}"
        )
    if scenario.receiver:
        size = lanes * scenario.receiver.memory
        whole_number("the number of environments times the receiver's memory", size, 0, 10**8)
    if isinstance(scenario.traffic, RandomTraffic):
        whole_number("the number of environments with random traffic", lanes, 1, MAX_FED_LANES)
    if scenario.population:
        size = lanes * scenario.population
        whole_number("the number of environments times population", size, 1, MAX_POPULATIONS)
    elif scenario.follows_devices:
        # A burst whose peak outruns the channel may have to wait whole.
        burst = scenario.schedule.devices if scenario.schedule and scenario.headroom < 0.5 else 0
        if scenario.lifetime and scenario.schedule:
            burst *= min(3 * scenario.lifetime / scenario.schedule.duration, 1)
        _check_followed(lanes, max(scenario.initial_backlog[1] + burst, scenario.longest_sleep))


def _check_followed(lanes: int, devices: float) -> None:
    if lanes * devices > MAX_FOLLOWED:
        raise InputError(
            f"the access procedure follows at most {MAX_FOLLOWED:,} devices in all environments or "
            f"runs together, and this needs {lanes:,} times {devices:,.0f}: use fewer of either"
        )


@cache
def _layout_of(limits: Limits) -> NDArray[np.void]:
    return limits.layout(has_law=True)


def sample_state(kind: type[State]) -> State:
    """For the signature of a kernel with the switches of `kind`."""
    return kind(*new_state(Scenario(), 2))


@cache
def _start_kernel(kind: type) -> Callable[..., None]:
    return entry_point(_start_lanes, sample_state(kind), np.arange(2))


@cache
def _step_kernel(kind: type) -> Callable[..., int]:
    return entry_point(
        _step_all, sample_state(kind), Limits(1).layout(), np.empty((2, 3), order="F")
    )


@kernel
def _start_lanes(state: State, lanes: NDArray[np.int64]) -> None:
    for lane in lanes:
        start_lane(state, lane)


@kernel
def _step_all(state: State, layouts: NDArray[np.void], rows: NDArray[np.float64]) -> int:
    """Returns the first lane whose announcement is out of range, or −1 after the slot."""
    layout = layouts[0]
    misfit = first_misfit(layout, rows)
    if misfit >= 0:
        return misfit
    for lane in range(len(rows)):
        advance_lane(state, lane, literal_control(layout, rows[lane]))
    return -1


@kernel
def _step_choosing(state: ChoosingState, choices: NDArray[np.int16]) -> None:
    for lane in range(len(choices)):
        advance_lane(state, lane, choices[lane])


@kernel
def _rows_needed(rules: NDArray[np.void], hidden: NDArray[np.void], seen: NDArray[np.void]) -> int:
    rows = 0
    for lane in range(len(hidden)):
        rows = max(rows, rows_for_slot(of_lane(rules, lane), hidden[lane], seen[lane]))
    return rows


@inline
def rows_for_slot(rules: Record, hidden: Record, seen: Record) -> int:
    """The rows of `State.devices` that a lane's coming slot needs."""
    new = hidden.arrivals + hidden.backlog * (seen.slot == 0)
    return int(hidden.rows_taken + new) if rules.follows_devices and not rules.has_population else 0


@kernel
def _reveal(hidden: NDArray[np.void], seen: NDArray[np.void], active: NDArray[np.int64]) -> None:
    for lane in range(len(seen)):
        active[lane] = active_devices(hidden[lane])
        seen[lane].arrival_rate = hidden[lane].arrival_rate
        seen[lane].error_prob = hidden[lane].error_prob
