"""What each action would have cost: it is played on a copy of the lane, with the others' luck."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcra_gym.channel.copies import (
    LUCK_STREAMS,
    advance_with_luck,
    contenders,
    copy_lane,
    fitted_shadow,
    new_shadow,
    skip_feedback_delay,
    transmitters_with_luck,
)
from mcra_gym.channel.state import State, of_lane
from mcra_gym.control.announcement import UNLIMITED, Control, plain_control
from mcra_gym.scenario import Scenario
from mcra_gym.scenario.coverage import ARRIVALS, CONDITIONS, FEEDBACK, WITH_CHANNELS, Coverage
from mcra_gym.slot.streams import STREAM, seed_streams
from mcra_gym.support.jit import Record, inline, kernel, record_type

from .capacity import Crowd, marginal_replicas

Array = NDArray[np.float64]
Integers = NDArray[np.int64]
Luck = NDArray[np.void]

# A trial prices the devices that it leaves by their number alone, so they must all be alike.
TRIALS_COVERAGE = Coverage(
    *ARRIVALS,
    *CONDITIONS,
    *FEEDBACK,
    *("collisions_as_idle", "barring_factors", "grants", "cancellation", "receiver"),
    *("drop_penalty", "energy_price", "channel_price"),
    controls=WITH_CHANNELS,
)

_FORK, _TRIAL = range(2)  # the lanes of the shadow: where the actions part, and where one is tried
_JAM = 5  # times the crowd's best load. Such a slot is slow to play, and counts as hearing nobody
_STARVED = 0.05  # of the crowd's best load
_SLOPE = 0.3  # of the cost beyond those two loads, in a full slot's deliveries per unit of log p
_LEAST_HEADROOM = 0.1


class Terms(NamedTuple):
    """How a trial is played and priced. A price is in slots of waiting."""

    hold: int  # slots for which an action is played
    crowd: Crowd
    jam_replicas: float
    energy_price: float
    first_price: float  # of the first device that is left at the end
    price_rise: float  # from each device that is left to the next
    heaviest_price: float  # costs are scaled down where a device is dearer than this


# `Terms` as a row of a table, for `of_lane`.
TERMS = record_type(
    hold="i8",
    crowd=record_type(served="f8", replicas="i8", transmitters="f8"),
    **dict.fromkeys(Terms._fields[2:], "f8"),
)


def fitted_terms(scenario: Scenario, crowd: Crowd, hold: int) -> Terms:
    """The prices are those of a fluid queue: a device waits, and delays all who come until then."""
    headroom = max(1 - scenario.mean_load * scenario.channels / crowd.served, _LEAST_HEADROOM)
    usage = scenario.energy_price and scenario.energy_price * marginal_replicas(scenario, crowd)
    if "channels" in scenario.controls:
        usage += scenario.channel_price * scenario.mean_channels / crowd.served
    usual_queue = 8 + 2 * (scenario.feedback_delay + scenario.feedback_interval)  # slots of service
    return Terms(
        hold=hold,
        crowd=Crowd(float(crowd.served), crowd.replicas, float(crowd.transmitters)),
        jam_replicas=float(_JAM * max(crowd.transmitters * crowd.replicas, scenario.max_channels)),
        energy_price=float(scenario.energy_price),
        first_price=1 / headroom + usage,
        price_rise=1 / (headroom * crowd.served),
        heaviest_price=(1 + usual_queue) / headroom + usage,
    )


class Trials:
    def __init__(self, terms: NDArray[np.void], random: np.random.Generator) -> None:
        self.terms, self._random, self._shadow = terms, random, new_shadow(2)

    def costs(
        self, state: State, lanes: Integers, controls: Array, is_tried: NDArray[np.bool_]
    ) -> Array:
        """By [lane, action], as are the p, the K and the open channels in `controls`.

        Only differences within a lane mean anything.
        """
        shadow = self._shadow = fitted_shadow(self._shadow, state)
        luck = np.zeros(self.terms["hold"].max() * LUCK_STREAMS, STREAM)
        seeds = self._random.integers(2**64, size=(len(lanes), len(luck)), dtype=np.uint64)
        played, costs = np.empty((is_tried.shape[1], 4)), np.zeros(is_tried.shape)
        _try_actions(
            state, lanes, shadow, self.terms, seeds, luck, controls, is_tried, played, costs
        )
        return costs


@kernel
def _try_actions(
    state: State,
    lanes: Integers,
    shadow: State,
    all_terms: NDArray[np.void],
    seeds: NDArray[np.uint64],
    luck: Luck,
    controls: Array,
    is_tried: NDArray[np.bool_],
    played: Array,
    costs: Array,
) -> None:
    """A row of `played` holds who transmits, the K, the channels and the cost of an action.

    Actions that make the same devices send in the same way are played only once. In a single slot
    the number of transmitters tells who they are, and over several slots only p does.
    """
    for trial, lane in enumerate(lanes):
        terms = of_lane(all_terms, lane)
        copy_lane(state, lane, shadow, _FORK)
        # It never runs out of rows, since no devices are followed.
        skip_feedback_delay(shadow, _FORK, plain_control(1.0, 1, UNLIMITED))
        seed_streams(luck[: terms.hold * LUCK_STREAMS], seeds[trial], 0)
        waiting, rows = contenders(shadow.hidden[_FORK]), 0
        price = terms.first_price + terms.price_rise * waiting
        for action in range(costs.shape[1]):
            if not is_tried[trial, action]:
                continue
            p, replicas = controls[0, trial, action], controls[1, trial, action]
            opened = controls[2, trial, action]
            control = plain_control(p, replicas, opened)
            senders = transmitters_with_luck(shadow, _FORK, luck, 0, p)
            who = senders if terms.hold == 1 else p
            row = _row_of(played, rows, who, control)
            if row == rows:
                played[row, 0], played[row, 1], played[row, 2], rows = (
                    who,
                    replicas,
                    opened,
                    rows + 1,
                )
                played[row, 3] = _held_cost(shadow, terms, luck, senders, control)
            cost = played[row, 3] + price * _misfit(terms, waiting, p, control.replicas)
            costs[trial, action] = cost * min(terms.heaviest_price / price, 1.0)


@inline
def _row_of(played: Array, rows: int, who: float, control: Control) -> int:
    for row in range(rows):
        sends_alike = played[row, 0] == who and (played[row, 1] == control.replicas or who == 0)
        if sends_alike and played[row, 2] == control.channels:
            return row
    return rows


@kernel
def _held_cost(shadow: State, terms: Record, luck: Luck, senders: int, control: Control) -> float:
    """The cost of the slots that an action governs, and the price of the devices that it leaves."""
    copy_lane(shadow, _FORK, shadow, _TRIAL)
    hidden, cost, left = shadow.hidden[_TRIAL], 0.0, 0.0
    for slot in range(terms.hold):
        if slot > 0:
            senders = transmitters_with_luck(shadow, _TRIAL, luck, slot, control.p)
        opened = min(control.channels, shadow.seen[_TRIAL].channels)
        sent = senders * min(control.replicas, opened)
        advance_with_luck(
            shadow, _TRIAL, luck, slot, senders * (sent <= terms.jam_replicas), control
        )
        cost += left + terms.energy_price * sent + shadow.rules[_TRIAL].channel_price * opened
        left = float(hidden.backlog + hidden.repeaters)
    return float(cost + left * (terms.first_price + terms.price_rise * (left - 1) / 2))


@inline
def _misfit(terms: Record, waiting: int, p: float, replicas: int) -> float:
    """Far from the best load, all p deliver nothing. This cost still points towards that load."""
    too_many = p * waiting * replicas / terms.jam_replicas
    too_few = _STARVED * min(terms.crowd.transmitters / max(waiting, 1), 1.0) / p
    return _SLOPE * min(terms.crowd.served, waiting) * math.log(max(too_many, too_few, 1.0))
