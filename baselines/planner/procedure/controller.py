"""The Planner under the access procedure: its memory, and its step from slot to slot."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mcra_gym.control import Controller, Setting, View
from mcra_gym.control.announcement import Queue, under_way
from mcra_gym.filters.barring import book_slot, clear_books, new_books, returning, scale_books
from mcra_gym.filters.procedure import constants
from mcra_gym.filters.procedure.belief import BELIEF, first_belief, forecast_slot
from mcra_gym.filters.procedure.deafness import BELIEFS, MAIN, OTHER, observe_both
from mcra_gym.filters.procedure.filtering import Array, new_work, observe
from mcra_gym.filters.procedure.system import new_system
from mcra_gym.filters.tracking import new_trackers, track
from mcra_gym.scenario.coverage import ARRIVALS, CONDITIONS, FEEDBACK, P_OR_PAIR, Coverage
from mcra_gym.scenario.options import DEVICE_KEYWORDS
from mcra_gym.support.jit import Record, inline, kernel

from .overload import is_barring_dearer, pays_to_flush
from .prices import set_prices
from .search import START, Search, best_control, new_search
from .steady import steady_states

COVERAGE = Coverage(
    *ARRIVALS,
    *CONDITIONS,
    *FEEDBACK,
    *DEVICE_KEYWORDS,
    *("grants", "collisions_as_idle", "barring_factors", "drop_penalty", "energy_price"),
    "channel_price",
    controls=P_OR_PAIR,
)


class Tables(NamedTuple):
    """What follows from a setting alone."""

    first_belief: NDArray[np.void]
    efficient: NDArray[np.void]  # the two lists of `steady_states`
    uncontrolled: NDArray[np.void]


class Memory(NamedTuple):
    """What the Planner remembers, with a row for each lane."""

    beliefs: NDArray[np.void]  # only the one at MAIN is used, unless collisions look idle
    log_odds: Array  # of the belief at OTHER
    books: NDArray[np.void]
    flush_ends: NDArray[np.int64]  # the slot until which p stays at 1, to be rid of a queue
    trackers: NDArray[np.void]  # for a hidden γ
    work: Array


class ProcedurePlanner(Controller):
    """Filters the mean and variance of the waiting devices, and keeps books of the barred ones.

    It forecasts a few controls over the slots in which they would apply, prices the devices that
    each would leave behind, and takes the cheapest.
    """

    def __init__(self, load_memory: float | None) -> None:
        self.load_memory = load_memory

    def reset(self, setting: Setting, lanes: int) -> None:
        system = new_system(setting, self.load_memory)
        self._tables = Tables(first_belief(system), *steady_states(system, setting.max_replicas))
        self._search = new_search(setting, system)
        self._memory = Memory(
            np.zeros((lanes, BELIEFS), BELIEF),
            np.zeros(lanes),
            new_books(setting, lanes),
            np.zeros(lanes, np.int64),
            new_trackers(setting, lanes),
            new_work(setting.max_channels),
        )

    def act(self, view: View) -> tuple[ArrayLike, ArrayLike]:
        p, replicas = controls = np.empty((2, len(view)))
        _act(self._memory, self._tables, self._search, view.records, view.queue, controls)
        return p, replicas


@kernel
def _act(
    memory: Memory,
    tables: Tables,
    search: Search,
    views: NDArray[np.void],
    queues: NDArray[np.void],
    controls: Array,
) -> None:
    system = search.system[0]
    for lane in range(len(views)):
        seen = views[lane]
        if math.isnan(seen.error_prob):
            track(memory.trackers[lane], seen)
            system.error_prob = memory.trackers[lane].error_prob
        if seen.slot == 0:
            memory.beliefs[lane, MAIN] = memory.beliefs[lane, OTHER] = tables.first_belief[0]
            memory.flush_ends[lane] = 0
            clear_books(memory.books[lane])
        else:
            system.channels = seen.idle + seen.single + seen.collided
            _remember(memory, search.slot[0], system, lane, seen)
        p, replicas = seen.announced_p, int(seen.announced_replicas)
        if seen.slot % search.stride == 0:
            system.channels = seen.channels
            p, replicas = _decide(memory, tables, search, lane, seen, queues[lane])
        controls[0, lane], controls[1, lane] = p, replicas


@inline
def _remember(memory: Memory, slot: Record, system: Record, lane: int, seen: Record) -> None:
    """Take in the last slot."""
    beliefs, books = memory.beliefs[lane], memory.books[lane]
    back = returning(books, 0)
    if system.collisions_as_idle:
        odds = memory.log_odds[lane]
        memory.log_odds[lane] = observe_both(beliefs, odds, slot, system, back, seen, memory.work)
    else:
        observe(beliefs[MAIN], slot, system, back, seen, memory.work)
    if system.barring_slots:
        _correct_books(books, beliefs[MAIN], back)
        # A lifetime allows about so many barring times. Those in their last will not be back.
        rounds = max(system.lifetime / system.barring_slots - 0.5, 1.0)
        book_slot(books, max(beliefs[MAIN].rate + (1 - 1 / rounds) * back, 0.0), seen.p)


@inline
def _correct_books(books: Record, belief: Record, back: float) -> None:
    """A negative rate means that the traffic is over, and that the books hold too many devices."""
    if belief.rate < 0 < back:
        scale_books(books, 1 + constants.CORRECTION_SHARE * max(belief.rate / back, -1.0))
        belief.rate *= 1 - constants.CORRECTION_SHARE
        belief.trend = max(belief.trend, 0.0)


@kernel
def _decide(
    memory: Memory, tables: Tables, search: Search, lane: int, seen: Record, queue: Queue
) -> tuple[float, int]:
    system, books = search.system[0], memory.books[lane]
    search.beliefs[START] = memory.beliefs[lane, MAIN]
    belief = search.beliefs[START]
    for ahead in range(len(queue)):
        control = under_way(queue, seen.slot, ahead)
        p, replicas = control.p, int(np.int64(control.replicas))
        forecast_slot(belief, search.slot[0], system, returning(books, ahead), p, replicas)
    back = returning(books, search.delay)
    inflow = max(belief.rate + back, 0.0)
    set_prices(search.prices[0], tables.efficient, system, belief, back, books.barred)
    if system.max_attempts < math.inf and _should_let_devices_drop(
        memory, tables, search, lane, seen, inflow
    ):
        return 1.0, 1
    return best_control(search, books, inflow, int(seen.announced_replicas))


@inline
def _should_let_devices_drop(
    memory: Memory, tables: Tables, search: Search, lane: int, seen: Record, inflow: float
) -> bool:
    """Whether to let an overload run out of attempts."""
    system, prices, stride = search.system[0], search.prices[0], search.stride
    belief, efficient, uncontrolled = search.beliefs[START], tables.efficient, tables.uncontrolled
    if system.barring_slots:
        return is_barring_dearer(efficient, uncontrolled, system, prices, belief, inflow, stride)
    slots = math.ceil(system.max_attempts * system.retry_slots / stride) * stride
    if seen.slot >= memory.flush_ends[lane] and pays_to_flush(system, prices, belief, slots):
        memory.flush_ends[lane] = seen.slot + slots
    return bool(seen.slot < memory.flush_ends[lane])
