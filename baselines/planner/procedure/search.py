"""The search for the (p, K) whose forecast costs least."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcra_gym.control import Setting
from mcra_gym.filters.barring import returning
from mcra_gym.filters.procedure import constants
from mcra_gym.filters.procedure.belief import BELIEF, forecast_slot, traffic_slots
from mcra_gym.filters.procedure.contention import SLOT, replica_load
from mcra_gym.filters.procedure.filtering import Array
from mcra_gym.filters.procedure.system import longest_stay
from mcra_gym.scenario.options import BARRING_FACTORS
from mcra_gym.support.jit import Record, inline, kernel

from .jams import runaway_losses
from .prices import PRICES, price_of_waiting

START, _TRIAL = 0, 1

_P_LADDER = 1.02 ** -np.arange(1000.0)


class Search(NamedTuple):
    """What one decision works with. All lanes share it."""

    system: NDArray[np.void]  # one record, as are `slot` and `prices`
    slot: NDArray[np.void]
    prices: NDArray[np.void]
    beliefs: NDArray[np.void]  # at START, that of the slot in which the decision takes effect
    ladder: Array  # the values of p, falling from 1
    first_step: int  # in rungs of the ladder
    delay: int
    stride: int  # slots between decisions
    horizon: int  # slots for which a control is forecast
    most_replicas: int


def new_search(setting: Setting, system: NDArray[np.void]) -> Search:
    delay, interval = setting.feedback_delay, setting.feedback_interval
    # After a long delay one slot's news changes little, so decisions can be fewer.
    stride = interval * max(delay // (4 * interval), 1)
    horizon = stride + delay // 2
    if setting.barring_slots:
        # An admitted device shows its cost only over several attempts, and a drop later still.
        retry_slots = float(system["retry_slots"][0])
        stride = interval * max(int(min(retry_slots / 2, setting.barring_slots / 8)) // interval, 1)
        horizon = max(horizon, stride, int((6 if setting.can_drop else 2) * min(retry_slots, 32)))
    return Search(
        system,
        np.zeros(1, SLOT),
        np.zeros(1, PRICES),
        np.zeros(2, BELIEF),
        np.array(BARRING_FACTORS[::-1]) if setting.barring_factors else _P_LADDER,
        1 if setting.barring_factors else 8,
        delay,
        stride,
        horizon,
        setting.max_replicas,
    )


@kernel
def best_control(search: Search, books: Record, inflow: float, replicas: int) -> tuple[float, int]:
    """Climb in K and in p by turns, from the last K and the p that would fill the channels."""
    system, ready = search.system[0], inflow + 1e-9
    for stage in range(system.stages):
        ready += search.beliefs[START].ready[stage]
    guess = system.channels / ready
    if system.barring_slots:
        guess = 0.8 * search.prices[0].capacity / (inflow + 1e-9)
    most = int(min(system.channels, search.most_replicas, constants.MOST_REPLICAS))
    if system.collisions_as_idle:
        most = max(min(most, int(system.channels / (ready / constants.DEAF_REPLICA_LOAD + 1))), 1)
    useful = max(int(constants.USEFUL_REPLICA_LOAD * system.channels / (ready + 1)), 1)
    if system.barring_slots:  # in a jam every K looks alike, and only K = 1 can end it
        most = min(most, useful)
    replicas = min(replicas, useful, most)

    rung = _rung_of(search.ladder, guess)
    cost = _cost(search, books, rung, replicas, math.inf)
    if _can_jam_for_good(system):  # the cost then has a second, false minimum within a jam
        for share in (1 / 2, 1 / 4, 1 / 16):
            lower = _rung_of(search.ladder, share * min(guess, 1.0))
            lower_cost = _cost(search, books, lower, replicas, cost)
            if lower_cost < cost:
                rung, cost = lower, lower_cost
    for turn in range(3):
        before = cost
        rung, replicas, cost = _climb(search, books, rung, replicas, cost, 0, 1, most)
        if turn > 0 and cost == before:
            break
        before, step = cost, search.first_step
        while step > 0:
            rung, replicas, cost = _climb(search, books, rung, replicas, cost, step, 0, most)
            # For speed, p = 1 stands once the two longest steps have not improved on it.
            step = step // 2 if rung > 0 or step == search.first_step else 0
        if cost == before:
            break
    if rung > 0 and replicas == 1 and _can_bar_later(search, books):
        return 1.0, 1
    return search.ladder[rung], replicas


@inline
def _can_bar_later(search: Search, books: Record) -> bool:
    """Whether the cell has room for all who come before the next decision.

    A p that is held for a long horizon bars devices now for a crowd that may never come.
    """
    system = search.system[0]
    is_safe = system.barring_slots > 0 and not (
        system.collisions_as_idle or _can_jam_for_good(system)
    )
    if not is_safe or search.horizon <= 2 * search.stride:
        return False
    search.beliefs[_TRIAL] = search.beliefs[START]
    belief = search.beliefs[_TRIAL]
    for ahead in range(search.stride):
        back = returning(books, search.delay + ahead)
        forecast_slot(belief, search.slot[0], system, back, 1.0, 1)
    return bool(belief.waiting < constants.FULLEST * search.prices[0].room)


@inline
def _rung_of(ladder: Array, p: float) -> int:
    """The last rung that is at least p."""
    rung = 0
    while rung + 1 < len(ladder) and ladder[rung + 1] >= p:
        rung += 1
    return rung


@inline
def _can_jam_for_good(system: Record) -> bool:
    return bool(system.barring_slots > 0 and longest_stay(system) > constants.LONG_STAY)


@kernel
def _climb(
    search: Search,
    books: Record,
    rung: int,
    replicas: int,
    cost: float,
    rung_step: int,
    replica_step: int,
    most_replicas: int,
) -> tuple[int, int, float]:
    """Repeat a step, forwards or else backwards, for as long as the cost falls."""
    first_cost = cost
    for sign in (1, -1):
        while True:
            next_rung = min(max(rung + sign * rung_step, 0), len(search.ladder) - 1)
            next_replicas = min(max(replicas + sign * replica_step, 1), most_replicas)
            if next_rung == rung and next_replicas == replicas:
                break
            next_cost = _cost(search, books, next_rung, next_replicas, cost)
            if not next_cost < cost:
                break
            rung, replicas, cost = next_rung, next_replicas, next_cost
        if cost < first_cost:
            break
    return rung, replicas, cost


@kernel
def _cost(search: Search, books: Record, rung: int, replicas: int, to_beat: float) -> float:
    """Of holding one control for the horizon, and of the devices that are then left.

    The forecast stops once it has cost more than `to_beat`.
    """
    search.beliefs[_TRIAL] = search.beliefs[START]
    belief, system, prices = search.beliefs[_TRIAL], search.system[0], search.prices[0]
    p, slot, cost = search.ladder[rung], search.slot[0], 0.0
    for ahead in range(search.horizon):
        back = 0.0
        if system.barring_slots:
            back = returning(books, search.delay + ahead)
            barred = (1 - p) * max(belief.rate + back, 0.0)
            cost += barred * _barring_price(prices, system, search.horizon - ahead)
        if cost > to_beat:
            return cost
        cost += forecast_slot(belief, slot, system, back, p, replicas)
        if system.collisions_as_idle:
            excess = max(replica_load(slot, system) - constants.DEAF_LOAD, 0.0)
            cost += prices.by_stage[0] * system.channels * excess**2 / 2
    cost += price_of_waiting(prices, system, belief)
    slots = search.stride + search.delay  # until a jam can be answered
    if _can_jam_for_good(system) and slots > 1 and cost < to_beat:
        spread = math.sqrt(belief.rate_variance)
        if math.isnan(system.known_rate):  # young traffic can grow faster than the filter allows
            spread += 0.5 * max(belief.rate, 0.0) * min(slots / traffic_slots(belief), 1.0)
        cost += prices.barred * runaway_losses(system, slot, p * spread, prices.capacity, slots)
    return cost


@inline
def _barring_price(prices: Record, system: Record, slots_left: int) -> float:
    """Like an admitted device that still waits, a barred one pays for the horizon and a backoff."""
    if system.lifetime < math.inf:  # then the price is that of a whole life
        return float(prices.barred)
    return float(prices.barred + slots_left + system.retry_slots - 1)
