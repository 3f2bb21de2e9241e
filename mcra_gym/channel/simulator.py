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
    TURN,
    ChoosingState,
    ClassState,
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
from mcra_gym.control.announcement import (
    NO_LAW,
    Limits,
    first_misfit,
    literal_control,
    write_control,
)
from mcra_gym.control.devices import DeviceView, check_set_size, population_of
from mcra_gym.scenario import Scenario
from mcra_gym.scenario.random_traffic import RandomTraffic
from mcra_gym.slot.scratch import CERTAIN_JAM
from mcra_gym.slot.stages import MAX_REPLICAS, needs_stages
from mcra_gym.slot.streams import seed_streams
from mcra_gym.support.checks import InputError, whole_number
from mcra_gym.support.jit import Record, entry_point, inline, kernel

MAX_LANES = 1_000_000
MAX_IN_FLIGHT = 50_000_000  # lanes × feedback_delay, at 24 bytes each
MAX_FOLLOWED = 40_000_000  # lanes × the devices followed in the fullest one, at 64 bytes each
MAX_POPULATIONS = 10_000_000  # lanes × population

_CLASS_SEED_STEP = np.uint64(0xD1342543DE82EF95)  # far from any difference of two lanes' seeds


class Simulator:
    """`lanes` independent systems, which begin as copies of one scenario.

    With traffic classes, `classes` holds a lane for each class of each of its own. That one is
    never played by itself, and only keeps their rules, traffic and devices.
    """

    def __init__(self, scenario: Scenario, lanes: int, record_outcomes: bool = False) -> None:
        self.lanes = whole_number("the number of environments", lanes, 1, MAX_LANES)
        check_size(scenario, self.lanes)
        self.scenarios = [scenario] * self.lanes
        self.state = new_state(scenario, self.lanes, record_outcomes)
        self.feed: Feed | None = None
        self.needs_upkeep = self.has_laws = False
        self.kind: type = PaperState  # the leanest class of `State` that plays all its lanes
        self.limits = Limits.of(scenario)
        self.class_names = list(scenario.classes or ())
        self.classes: Simulator | None = None
        self._jams_at = 0.0  # the highest of its receivers, if it has classes
        # Each field lies in one piece, which is quicker to write.
        columns = len(self.limits.columns) + len(scenario.members)
        self._rows = np.full((self.lanes, columns), float(NO_LAW), order="F")
        if scenario.classes:
            self.classes = Simulator(scenario.members[0], self.lanes * len(scenario.classes))
            self.state = ClassState(*self.state)._replace(
                turns=np.zeros(len(scenario.classes), TURN)
            )
            self.change([(scenario, list(range(self.lanes)))])
        self._provide_for(scenario, 0)

    @property
    def scenario(self) -> Scenario:
        """That of the first lane, and so of all until `change` parts them."""
        return self.scenarios[0]

    @property
    def members(self) -> "Simulator":
        """That which has a lane for each class. A lane without classes is its own only one."""
        return self.classes or self

    def class_lanes(self, lanes: Any) -> NDArray[np.int64]:
        """The lanes of `members`, by [one of `lanes`, class]."""
        count = len(self.class_names) or 1
        return np.asarray(np.asarray(lanes, np.int64)[:, None] * count + np.arange(count))

    def by_class(self, rows: Any) -> dict[str, Any]:
        """Each class's part of an array that has a row for each lane of `classes`, as a view."""
        names = self.class_names
        return {name: rows[place :: len(names)] for place, name in enumerate(names)}

    def change(self, changes: Sequence[tuple[Scenario, list[int]]]) -> None:
        """Give each list of lanes its scenario. They must be started next, and `state` is new."""
        if self.classes:
            self.classes.change(
                [
                    (member, own.tolist())
                    for scenario, lanes in changes
                    for member, own in zip(scenario.members, self.class_lanes(lanes).T, strict=True)
                ]
            )
            self._link_classes()
        for scenario, lanes in changes:
            self.state = with_scenario(self.state, scenario, np.array(lanes))
            self._provide_for(scenario, lanes[0])
            for lane in lanes:
                self.scenarios[lane] = scenario
        self.state = with_schedules(self.state, self.scenarios)
        if self.has_laws:
            self.allow_laws(1)

    def _link_classes(self) -> None:
        if self.classes and self.state.classes is not self.classes.state:
            self.state = self.state._replace(classes=self.classes.state)

    def _provide_for(self, scenario: Scenario, lane: int) -> None:
        """`lane` is one whose rules are those of `scenario`."""
        most_channels = max(self.limits.max_channels, scenario.max_channels)
        self.limits = self.limits._replace(max_channels=most_channels)
        self._layout = _layout_of(self.limits)
        self.needs_upkeep |= bool(scenario.random_traffics) or scenario.follows_devices
        receiving = self.state.rules["receiving"][min(lane, len(self.state.rules) - 1)]
        if self.classes:
            self.kind, self._jams_at = ClassState, max(self._jams_at, receiving["jams_at"])
            self.needs_upkeep |= self._jams_at > CERTAIN_JAM
            self._make_room_for_classes(CERTAIN_JAM * most_channels)
        elif needs_stages(receiving, scenario.max_channels):
            self.kind = State
        elif self.kind is PaperState and not scenario.is_paper_model:
            self.kind = FusedState
        if scenario.random_traffics and not (self.feed or self.classes):
            self.feed = Feed(self.lanes)
            self.state = self.state._replace(drawn=widened(self.state.drawn, BLOCK_SLOTS))

    def seed(self, seeds: Sequence[int], lanes: Any = slice(None)) -> None:
        """Restart the random streams of `lanes`, one seed each.

        The first class has the streams of a lane without classes.
        """
        words = np.array([seed % 2**64 for seed in seeds], np.uint64)
        if self.classes:
            offsets = np.arange(len(self.class_names) + 1, dtype=np.uint64) * _CLASS_SEED_STEP
            of_classes, words = words[:, None] + offsets[:-1], words + offsets[-1]
            own = self.class_lanes(np.arange(self.lanes)[lanes])
            self.classes.seed(of_classes.ravel().tolist(), own.ravel())
        state = self.state
        all_streams = state.traffic_streams, state.channel_streams, state.hidden["receiver_stream"]
        for purpose, streams in enumerate(all_streams):
            fresh = np.zeros(len(words), streams.dtype)
            seed_streams(fresh, words, purpose)
            streams[lanes] = fresh

    def start(self) -> None:
        self.begin_traffic(range(self.lanes))
        self.start_lanes(np.arange(self.lanes))

    def begin_traffic(self, lanes: Any) -> None:
        """Draw any random traffic of `lanes`, which are about to start."""
        if feed := (members := self.members).feed:
            feed.begin(members.state, members.scenarios, self.class_lanes(lanes).ravel().tolist())

    def start_lanes(self, lanes: NDArray[np.int64]) -> None:
        """Any random traffic of theirs must have begun."""
        _start_kernel(self.kind)(self.state, np.ascontiguousarray(lanes, np.int64))

    def keep_up(self) -> None:
        """Do before a slot what kernels cannot: draw users' traffic, and make room for devices."""
        if self.classes:
            self.classes.keep_up()
            self._link_classes()
            if self._jams_at > CERTAIN_JAM:
                hidden = self.state.hidden
                active = (hidden["backlog"] + hidden["arrivals"] + hidden["repeaters"]).max()
                self._make_room_for_classes(active * self.limits.max_channels)
            return
        if self.feed:
            self.feed.top_up(self.state)
        rows = _rows_needed(self.state.rules, self.state.hidden, self.state.seen)
        if rows > self.state.devices.shape[1]:
            _check_followed(self.lanes, rows)
            rows = min(rows * 3 // 2 + 16, MAX_FOLLOWED // self.lanes)
            self.state = self.state._replace(devices=widened(self.state.devices, rows))

    def _make_room_for_classes(self, replicas: int) -> None:
        """For so many of each class, or for those that jam the channels if they are fewer."""
        channels = self.limits.max_channels
        needed = len(self.class_names) * (min(replicas, self._jams_at * channels) + channels)
        if self.state.scratch.shape[1] <= min(needed, MAX_REPLICAS):
            scratch = widened(self.state.scratch, int(min(1.5 * needed, MAX_REPLICAS + 1)))
            self.state = self.state._replace(scratch=scratch)

    def step(self, *fields: Any) -> None:
        """`play`, for the fields of an `Announcement`."""
        self.play(Announcement(*fields))

    def play(self, returned: Any) -> None:
        """Play one slot in every lane, under what a controller returned.

        A bad value is refused before any lane moves.
        """
        rows = self.rows_of(returned)
        if self.needs_upkeep:
            self.keep_up()
        if (lane := _step_kernel(self.kind)(self.state, self._layout, rows)) >= 0:
            self.limits.refuse(rows[lane])

    def rows_of(self, returned: Any) -> NDArray[np.float64]:
        """Each lane's numbers, in the layout with laws. `state` may then be new."""
        laws = self.limits.write(returned, self._rows)
        for place, chances in enumerate(laws):
            if chances is not None:
                own = slice(place, None, len(laws))
                self._rows[:, place - len(laws)] = self.members.store_laws(chances, own)
                self._link_classes()
            elif self.members.has_laws:
                self._rows[:, place - len(laws)] = NO_LAW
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
            self.set_laws(np.pad(self.state.laws, more, constant_values=1))
        self.has_laws, self.kind = True, State

    def set_laws(self, laws: NDArray[np.float64]) -> None:
        self.members.state = self.members.state._replace(laws=laws)
        self._link_classes()

    def store_laws(
        self, chances: NDArray[np.float64], lanes: slice = slice(None)
    ) -> NDArray[np.int64]:
        """Keep `chances[lane, K]` for these lanes' next announcement, and return their rows.

        A lane uses its rows in turn: for the announcement in force, those under way, and this one.
        """
        width = chances.shape[1]
        self.allow_laws(width - 1)
        rules, laws = self.state.rules, self.state.laws
        announcements = -(-self.state.seen["slot"] // rules["feedback_interval"])
        turns = announcements % (rules["feedback_delay"] + 2)
        rows: NDArray[np.int64] = (turns * self.lanes + np.arange(self.lanes))[lanes]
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
        active = np.empty(self.lanes, np.int64) if oracle else None
        if active is not None:
            _reveal(self.state.hidden, seen, active)
        if not self.classes:
            return View(seen, self.state.queue, active)
        members, count = self.classes.view(oracle), len(self.class_names)
        own = {
            name: members.of_lanes(slice(n, None, count)) for n, name in enumerate(self.class_names)
        }
        return View(seen, self.state.queue, active, own)


def check_size(scenario: Scenario, lanes: int) -> None:
    """Refuse a batch that would not fit in memory."""
    if scenario.classes:
        rows = lanes * len(scenario.classes)
        whole_number("the number of environments times classes", rows, 1, MAX_LANES)
        for each in scenario.members:
            check_size(each, rows)
        return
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
    state = kind(*new_state(Scenario(), 2))
    if kind.has_classes:
        return state._replace(classes=sample_state(State), turns=np.zeros(2, TURN))
    return state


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
    misfit = first_misfit(layouts[0], rows)
    if misfit >= 0:
        return misfit
    for lane in range(len(rows)):
        advance_lane(state, lane, literal_decision(state, layouts, rows[lane]))
    return -1


@inline
def literal_decision(state: State, layouts: NDArray[np.void], numbers: NDArray[np.float64]) -> Any:
    """What `advance_lane` takes for a lane's row of numbers."""
    if state.has_classes:
        for place in range(len(layouts)):
            write_control(literal_control(layouts[place], numbers), state.turns[place].control)
        return None
    return literal_control(layouts[0], numbers)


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
