"""A batch of lanes, driven by (p, K) and free of any RL interface."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mcra_gym.channel.choosing import OWN, advance_all, write_all_own
from mcra_gym.channel.dynamics import active_devices, advance_lane, start_lane
from mcra_gym.channel.feed import BLOCK_SLOTS, MAX_FED_LANES, Feed
from mcra_gym.channel.state import (
    IS_LAW,
    PROPOSED,
    SEEN,
    State,
    new_state,
    of_lane,
    receiving_of,
    widened,
    with_scenario,
    with_schedules,
)
from mcra_gym.control import View
from mcra_gym.control.devices import DeviceView, check_set_size, population_of
from mcra_gym.scenario import Scenario
from mcra_gym.scenario.random_traffic import RandomTraffic
from mcra_gym.scenario.replica_laws import law_table
from mcra_gym.slot.scratch import WORD
from mcra_gym.slot.stages import needs_stages
from mcra_gym.slot.streams import seed_streams
from mcra_gym.support.checks import InputError, whole_number
from mcra_gym.support.jit import Record, entry_point, inline, kernel

MAX_LANES = 1_000_000
MAX_IN_FLIGHT = 50_000_000  # lanes × feedback_delay, at 16 bytes each
MAX_FOLLOWED = 40_000_000  # lanes × the devices followed in the fullest one, at 64 bytes each
MAX_POPULATIONS = 10_000_000  # lanes × population

_ROUNDING = 1e-6  # what float32 arithmetic may add to a value on the edge of its range


class Simulator:
    """`lanes` independent systems, which begin as copies of one scenario."""

    def __init__(self, scenario: Scenario, lanes: int, record_outcomes: bool = False) -> None:
        self.lanes = whole_number("the number of environments", lanes, 1, MAX_LANES)
        check_size(scenario, self.lanes)
        self.scenarios = [scenario] * self.lanes
        self.state = new_state(scenario, self.lanes, record_outcomes)
        self.feed: Feed | None = None
        self.needs_upkeep = self.is_beyond_paper = self.has_stages = False
        self._most_channels = 0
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

    def _provide_for(self, scenario: Scenario, lane: int) -> None:
        """`lane` is one whose rules are those of `scenario`."""
        if isinstance(scenario.traffic, RandomTraffic) and not self.feed:
            self.feed = Feed(self.lanes)
            self.state = self.state._replace(drawn=widened(self.state.drawn, BLOCK_SLOTS))
        self._most_channels = max(self._most_channels, scenario.max_channels)
        self.needs_upkeep |= bool(self.feed) or scenario.follows_devices
        self.is_beyond_paper = (
            self.is_beyond_paper or scenario.channels > WORD or not scenario.is_paper_model
        )
        receiving = self.state.rules["receiving"][min(lane, len(self.state.rules) - 1)]
        self.has_stages |= needs_stages(receiving, scenario.max_channels)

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
        _start_kernel(self.is_beyond_paper)(self.state, self.is_beyond_paper)

    def keep_up(self) -> None:
        """Do before a slot what kernels cannot: draw users' traffic, and make room for devices."""
        if self.feed:
            self.feed.top_up(self.state)
        rows = _rows_needed(self.state.rules, self.state.hidden, self.state.seen)
        if rows > self.state.devices.shape[1]:
            _check_followed(self.lanes, rows)
            rows = min(rows * 3 // 2 + 16, MAX_FOLLOWED // self.lanes)
            self.state = self.state._replace(devices=widened(self.state.devices, rows))

    def step(self, p: ArrayLike, replicas: ArrayLike | Mapping[int, ArrayLike]) -> None:
        """Play one slot in every lane. A bad value is refused before any lane moves."""
        p, most = self._per_lane("p", p), self._most_channels
        if isinstance(replicas, Mapping):
            replicas = self.propose_laws(law_table(replicas, most, self.lanes))
        replicas = self._per_lane("replicas", replicas)
        if self.needs_upkeep:
            self.keep_up()
        switches = self.is_beyond_paper, self.has_stages
        if (lane := _step_kernel(*switches)(self.state, p, replicas, most, *switches)) >= 0:
            self.state.laws[:, PROPOSED, : IS_LAW + 1] = 0
            refuse_control(p[lane], replicas[lane], most)

    def step_devices(self, choices: NDArray[np.int16]) -> None:
        """Play one slot of a population's own choices, as `as_choices` returns them."""
        self.make_room(choices.shape[2])
        advance_all(self.state, choices)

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

    @property
    def has_laws(self) -> bool:
        """Whether a law of K was ever announced."""
        return self.state.laws.size > 0

    def allow_laws(self, most_replicas: int) -> None:
        """Make room for laws of K up to `most_replicas`. `state` may then be new."""
        laws = self.state.laws
        if most_replicas >= laws.shape[2]:
            size = self.lanes * laws.shape[1] * most_replicas
            whole_number("lanes × (feedback_delay + 3) × a law's largest K", size, 0, MAX_IN_FLIGHT)
            wider = np.ones((*laws.shape[:2], most_replicas + 1))
            wider[..., IS_LAW] = 0
            wider[..., : laws.shape[2]] = laws
            self.state = self.state._replace(laws=wider)
            self.is_beyond_paper = self.has_stages = True

    def propose_laws(self, chances: NDArray[np.float64]) -> NDArray[np.float64]:
        """Let the next step announce `chances[lane, K]`. Returns the mean K, to pass to it."""
        width = chances.shape[1]
        self.allow_laws(width - 1)
        proposed = self.state.laws[:, PROPOSED]
        np.minimum(chances.cumsum(axis=1), 1, out=proposed[:, :width])
        proposed[:, width - 1 :], proposed[:, IS_LAW] = 1, 1
        means: NDArray[np.float64] = chances @ np.arange(width)
        return means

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
            return View(seen)
        active = np.empty(self.lanes, np.int64)
        _reveal(self.state.hidden, seen, active)
        return View(seen, active)

    def _per_lane(self, name: str, values: ArrayLike) -> NDArray[np.float64]:
        try:
            array = np.asarray(values, np.float64, order="C")
        except (TypeError, ValueError):
            raise InputError(f"{name} must be numbers, got {values!r}") from None
        if array.ndim == 0:
            return np.full(self.lanes, array)
        if array.shape != (self.lanes,):
            raise InputError(
                f"{name} must be one number or have shape ({self.lanes},), got shape {array.shape}"
            )
        return array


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


@inline
def is_control(p: float, replicas: float, most_replicas: int) -> bool:
    """Whether (p, K) is in range. NaN is not."""
    p_fits = -_ROUNDING <= p <= 1 + _ROUNDING
    return p_fits and 1 - _ROUNDING <= replicas <= most_replicas * (1 + _ROUNDING)


@inline
def rounded_control(p: float, replicas: float) -> tuple[float, int]:
    return min(max(p, 0.0), 1.0), int(replicas + 0.5)


def refuse_control(p: float, replicas: float, most_replicas: int) -> NoReturn:
    if is_control(float(p), 1.0, 1):
        raise InputError(f"replicas (K) must be from 1 to {most_replicas}, got {replicas:.8g}")
    raise InputError(f"p must be in [0, 1], got {p:.8g}")


@cache
def _start_kernel(beyond_paper: bool) -> Callable[..., None]:
    return entry_point(_start_all, new_state(Scenario(), 2), beyond_paper)


@cache
def _step_kernel(*switches: bool) -> Callable[..., int]:
    return entry_point(_step_all, new_state(Scenario(), 2), np.empty(2), np.empty(2), 1, *switches)


@kernel
def _start_all(state: State, beyond_paper: bool) -> None:
    for lane in range(len(state.seen)):
        start_lane(state, lane, beyond_paper)


@kernel
def _step_all(
    state: State,
    p: NDArray[np.float64],
    replicas: NDArray[np.float64],
    most_replicas: int,
    beyond_paper: bool,
    has_stages: bool,
) -> int:
    """Returns the first lane whose control is out of range, or −1 after the slot."""
    for lane in range(len(p)):
        if not is_control(p[lane], replicas[lane], most_replicas):
            return lane
    for lane in range(len(p)):
        lane_p, lane_replicas = rounded_control(p[lane], replicas[lane])
        advance_lane(state, lane, lane_p, lane_replicas, beyond_paper, has_stages)
    return -1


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
    return int(hidden.rows_taken + new) if rules.follows_devices else 0


@kernel
def _reveal(hidden: NDArray[np.void], seen: NDArray[np.void], active: NDArray[np.int64]) -> None:
    for lane in range(len(seen)):
        active[lane] = active_devices(hidden[lane])
        seen[lane].arrival_rate = hidden[lane].arrival_rate
        seen[lane].error_prob = hidden[lane].error_prob
