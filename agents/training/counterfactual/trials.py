"""What each action would have cost: it is played on a copy of the lane, with the others' luck.

With traffic classes an action is one class's, and the other classes act as they would have.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcra_gym.channel.copies import (
    LUCK_STREAMS,
    PLAY,
    advance_with_luck,
    contenders,
    copy_lane,
    fitted_shadow,
    new_shadow,
    skip_feedback_delay,
    transmitters_with_luck,
)
from mcra_gym.channel.state import State, class_rows, members_of, of_lane
from mcra_gym.control.announcement import UNLIMITED, plain_control
from mcra_gym.scenario import Scenario
from mcra_gym.scenario.classes import MAX_CLASSES
from mcra_gym.scenario.coverage import ARRIVALS, CONDITIONS, FEEDBACK, WITH_CHANNELS, Coverage
from mcra_gym.slot.streams import STREAM, seed_streams
from mcra_gym.support.jit import Record, inline, kernel, record_type

from .capacity import Crowd, marginal_replicas

Array = NDArray[np.float64]
Integers = NDArray[np.int64]
Luck = NDArray[np.void]
Plays = NDArray[np.void]

# A trial prices the devices that it leaves by their number alone, so they must all be alike.
TRIALS_COVERAGE = Coverage(
    *ARRIVALS,
    *CONDITIONS,
    *FEEDBACK,
    *("collisions_as_idle", "barring_factors", "grants", "cancellation", "receiver"),
    *("drop_penalty", "energy_price", "channel_price", "classes"),
    controls=WITH_CHANNELS,
)

_FORK, _TRIAL = range(2)  # the lanes of the shadow: where the actions part, and where one is tried
_JAM = 5  # times the crowd's best load. Such a slot is slow to play, and counts as hearing nobody
_STARVED = 0.05  # of the crowd's best load
_SLOPE = 0.3  # of the cost beyond those two loads, in a full slot's deliveries per unit of log p
LEAST_HEADROOM = 0.1
_BY_CLASS = f"({MAX_CLASSES},)f8"


class Terms(NamedTuple):
    """How a trial is played and priced. A price is in slots of waiting.

    Each class has the price of a queue: that of its own devices and of all that go before them.
    """

    hold: int  # slots for which an action is played
    crowd: Crowd
    jam_replicas: float
    energy_price: float
    first_price: Any  # by class: of the first device that is left in its queue at the end
    price_rise: Any  # likewise, from each device that is left there to the next
    heaviest_price: float  # costs are scaled down where a device is dearer than this
    rank: Any = 0  # by class: those of a lower rank go before it


# `Terms` as a row of a table, for `of_lane`.
TERMS = record_type(
    hold="i8",
    crowd=record_type(served="f8", replicas="i8", transmitters="f8"),
    jam_replicas="f8",
    energy_price="f8",
    first_price=_BY_CLASS,
    price_rise=_BY_CLASS,
    heaviest_price="f8",
    rank=_BY_CLASS,
)


def fitted_terms(scenario: Scenario, crowd: Crowd, hold: int) -> Terms:
    """The prices are those of a fluid queue: a device waits, and delays all who come until then.

    Under priority the cost is a sum over such queues, each weighed by the step to the next weight.
    """
    members = scenario.members
    order = sorted(range(len(members)), key=lambda place: -members[place].weight)
    weights = [members[place].weight / scenario.weight for place in order]
    first_price, price_rise, rank = np.zeros((3, MAX_CLASSES))
    load = 0.0
    for number, (place, step) in enumerate(zip(order, -np.diff([*weights, 0]), strict=True)):
        load += members[place].mean_load
        headroom = max(1 - load * scenario.channels / crowd.served, LEAST_HEADROOM)
        first_price[place], price_rise[place] = step / headroom, step / (headroom * crowd.served)
        rank[place] = number
    usage = scenario.energy_price and scenario.energy_price * marginal_replicas(scenario, crowd)
    if all("channels" in each.controls for each in members):
        usage += scenario.channel_price * scenario.mean_channels / crowd.served
    usual_queue = 8 + 2 * (scenario.feedback_delay + scenario.feedback_interval)  # slots of service
    heaviest_price = (1 + usual_queue) * first_price.sum() + usage / scenario.weight
    first_price[order[-1]] += usage / scenario.weight
    return Terms(
        hold=hold,
        crowd=Crowd(float(crowd.served), crowd.replicas, float(crowd.transmitters)),
        jam_replicas=float(_JAM * max(crowd.transmitters * crowd.replicas, scenario.max_channels)),
        energy_price=float(scenario.energy_price),
        heaviest_price=heaviest_price,
        first_price=first_price,
        price_rise=price_rise,
        rank=rank,
    )


class Actions(NamedTuple):
    """What is tried in some lanes."""

    controls: Array  # the p, the K and the open channels, by [lane, action]
    is_tried: NDArray[np.bool_]  # likewise
    owners: Integers  # the class of each action
    usual: Integers  # [lane, class]: its action while another class's is tried


class Trials:
    def __init__(self, terms: NDArray[np.void], random: np.random.Generator) -> None:
        self.terms, self._random = terms, random
        self._shadow: State | None = None

    def costs(self, state: State, lanes: Integers, actions: Actions) -> Array:
        """By [lane, action]. Only differences among one class's actions mean anything."""
        classes = actions.usual.shape[1]
        shadow = self._shadow = fitted_shadow(self._shadow or new_shadow(2, state), state)
        luck = np.zeros(self.terms["hold"].max() * LUCK_STREAMS * classes, STREAM)
        seeds = self._random.integers(2**64, size=(len(lanes), len(luck)), dtype=np.uint64)
        costs, known = np.zeros(actions.is_tried.shape), np.empty((len(actions.owners), 5))
        plays = np.zeros(classes, PLAY)
        _try_actions(state, lanes, shadow, self.terms, seeds, luck, actions, plays, known, costs)
        return costs

    def first_backlogs(self, state: State, lanes: Integers) -> Integers:
        """A draw of the backlog that an announcement made now will meet."""
        shadow = self._shadow = fitted_shadow(self._shadow or new_shadow(2, state), state)
        backlogs = state.hidden["backlog"][lanes]
        _skip_delays(state, lanes, shadow, backlogs)
        return backlogs


@kernel
def _skip_delays(state: State, lanes: Integers, shadow: State, backlogs: Integers) -> None:
    for place, lane in enumerate(lanes):
        if of_lane(state.rules, lane).feedback_delay:
            copy_lane(state, lane, shadow, _FORK)
            skip_feedback_delay(shadow, _FORK, plain_control(1.0, 1, UNLIMITED))
            backlogs[place] = shadow.hidden[_FORK].backlog


@kernel
def _try_actions(
    state: State,
    lanes: Integers,
    shadow: State,
    all_terms: NDArray[np.void],
    seeds: NDArray[np.uint64],
    luck: Luck,
    actions: Actions,
    plays: Plays,
    known: Array,
    costs: Array,
) -> None:
    """A row of `known` has an action's class, who transmits, its K, its channels and its cost.

    Actions that make the same devices send in the same way are played only once. In a single slot
    the number of transmitters tells who they are, and over several slots only p does.
    """
    for trial, lane in enumerate(lanes):
        terms, rows = of_lane(all_terms, lane), 0
        copy_lane(state, lane, shadow, _FORK)
        # It never runs out of rows, since no devices are followed.
        skip_feedback_delay(shadow, _FORK, plain_control(1.0, 1, UNLIMITED))
        seed_streams(luck[: terms.hold * LUCK_STREAMS * len(plays)], seeds[trial], 0)
        for place in range(len(plays)):
            _take(shadow, luck, actions, trial, actions.usual[trial, place], plays)
        dearest = _price(shadow, terms, -1)
        for action in range(costs.shape[1]):
            if not actions.is_tried[trial, action]:
                continue
            owner = _take(shadow, luck, actions, trial, action, plays)
            play = plays[owner]
            who = play.transmitters if terms.hold == 1 else play.p
            row = _row_of(known, rows, owner, who, play)
            if row == rows:
                entry, rows = known[row], rows + 1
                entry[0], entry[1], entry[2], entry[3] = owner, who, play.replicas, play.channels
                entry[4] = _held_cost(shadow, terms, luck, plays)
            waiting = contenders(members_of(shadow).hidden[_FORK * len(plays) + owner])
            misfit = _misfit(terms, waiting, play.p, play.replicas)
            cost = known[row, 4] + _price(shadow, terms, owner) * misfit
            costs[trial, action] = cost * min(terms.heaviest_price / dearest, 1.0)
            _take(shadow, luck, actions, trial, actions.usual[trial, owner], plays)


@inline
def _take(
    shadow: State, luck: Luck, actions: Actions, trial: int, action: int, plays: Plays
) -> int:
    """Make the action its class's play, and return that class."""
    owner, (p, replicas, channels) = actions.owners[action], actions.controls[:, trial, action]
    play = plays[owner]
    play.p, play.replicas, play.channels = p, replicas, channels
    play.transmitters = transmitters_with_luck(shadow, _FORK, owner, luck, 0, p)
    return int(owner)


@inline
def _row_of(known: Array, rows: int, owner: int, who: float, play: Record) -> int:
    for row in range(rows):
        sends_alike = known[row, 1] == who and (known[row, 2] == play.replicas or who == 0)
        if known[row, 0] == owner and sends_alike and known[row, 3] == play.channels:
            return row
    return rows


@inline
def _held_cost(shadow: State, terms: Record, luck: Luck, plays: Plays) -> float:
    """The cost of the slots that the plays govern, and the price of the devices that they leave."""
    copy_lane(shadow, _FORK, shadow, _TRIAL)
    members, rules, cost = members_of(shadow), shadow.rules[_TRIAL], 0.0
    for slot in range(terms.hold):
        sent = opened = 0
        for place, row in enumerate(class_rows(rules, _TRIAL)):
            play, own = plays[place], members.hidden[row]
            play.senders = play.transmitters
            if slot > 0:
                play.senders = transmitters_with_luck(shadow, _TRIAL, place, luck, slot, play.p)
                cost += members.rules[row].weight / rules.weight * (own.backlog + own.repeaters)
            usable = min(play.channels, shadow.seen[_TRIAL].channels)
            sent, opened = sent + play.senders * min(play.replicas, usable), max(opened, usable)
        for play in plays:
            play.senders *= sent <= terms.jam_replicas
        advance_with_luck(shadow, _TRIAL, luck, slot, plays)
        cost += (terms.energy_price * sent + rules.channel_price * opened) / rules.weight
    for place in range(len(plays)):
        left = _queue(shadow, _TRIAL, terms, place, False)
        cost += left * (terms.first_price[place] + terms.price_rise[place] * (left - 1) / 2)
    return float(cost)


@inline
def _queue(shadow: State, copy: int, terms: Record, place: int, with_arrivals: bool) -> float:
    """The devices of a class, and of all that go before it."""
    devices = 0
    for other, row in enumerate(class_rows(shadow.rules[copy], copy)):
        own = members_of(shadow).hidden[row]
        if terms.rank[other] <= terms.rank[place]:
            devices += own.backlog + own.repeaters + own.arrivals * with_arrivals
    return float(devices)


@inline
def _price(shadow: State, terms: Record, owner: int) -> float:
    """Of one more device of that class at the fork, or for −1 of the heaviest class."""
    price = 0.0
    for place in range(shadow.rules[_FORK].class_count):
        if owner < 0 or terms.rank[place] >= terms.rank[owner]:
            waiting = _queue(shadow, _FORK, terms, place, True)
            price += terms.first_price[place] + terms.price_rise[place] * waiting
    return price


@inline
def _misfit(terms: Record, waiting: int, p: float, replicas: int) -> float:
    """Far from the best load, all p deliver nothing. This cost still points towards that load."""
    too_many = p * waiting * replicas / terms.jam_replicas
    too_few = _STARVED * min(terms.crowd.transmitters / max(waiting, 1), 1.0) / p
    return _SLOPE * min(terms.crowd.served, waiting) * math.log(max(too_many, too_few, 1.0))
