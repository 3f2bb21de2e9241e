"""Copies of lanes, on which a reward can play ahead without moving the lanes themselves.

The copies are the lanes of a second `State`, called a shadow. A new field of `State` must be
provided for in `fitted_shadow`, and in `_copy_row` if it has a row for each lane.
"""

import math

import numpy as np
from numpy.typing import NDArray

from mcra_gym.channel.dynamics import advance_lane
from mcra_gym.channel.simulator import rows_for_slot
from mcra_gym.channel.state import (
    RULES,
    STEADY,
    ClassState,
    State,
    class_rows,
    members_of,
    new_state,
    of_lane,
    widened,
)
from mcra_gym.control.announcement import Control, plain_control, write_control
from mcra_gym.scenario import Scenario
from mcra_gym.slot.streams import binomial, uniform
from mcra_gym.support.jit import Record, inline, kernel, record_type

# Luck that copies share is an array of streams, with these for each slot and class in turn.
LUCK_STREAMS = 3
_CHOOSING, _PLACING, _RECEIVING = range(LUCK_STREAMS)
_FEW_DEVICES = 64  # up to so many draw one by one whether they transmit

# What a class does on a copy. `transmitters` are those of the first slot, and `senders` of this.
PLAY = record_type(p="f8", replicas="i8", channels="i8", transmitters="i8", senders="i8")


def new_shadow(lanes: int, like: State | None = None) -> State:
    """A shadow whose lanes each have rules of their own. `fitted_shadow` must follow.

    It has as many traffic classes as the state that it is `like`.
    """
    shadow = new_state(Scenario(), lanes)._replace(rules=np.zeros(lanes, RULES))
    if like is None or not like.has_classes:
        return shadow
    classes = new_shadow(lanes * len(like.turns))
    return ClassState(*shadow)._replace(classes=classes, turns=like.turns.copy())


def fitted_shadow(shadow: State, state: State, device_rows: int = 0) -> State:
    """`shadow`, with room for any lane of `state` as it is now, and for at least `device_rows`.

    A copy that plays past the end of its block of a user's random traffic begins the block again.
    """
    return shadow._replace(
        classes=fitted_shadow(shadow.classes, state.classes) if state.has_classes else None,
        laws=state.laws,
        schedule=state.schedule,
        scratch=state.scratch,
        receiver_memory=widened(shadow.receiver_memory, state.receiver_memory.shape[1]),
        queue=widened(shadow.queue, state.queue.shape[1]),
        drawn=widened(shadow.drawn, state.drawn.shape[1]),
        devices=widened(shadow.devices, max(state.devices.shape[1], device_rows)),
    )


@inline
def copy_lane(state: State, lane: int, shadow: State, copy: int) -> None:
    """Make the lane `copy` of `shadow` equal to `lane`, with its rules and its random streams."""
    _copy_row(state, lane, shadow, copy)
    if state.has_classes:
        count = len(state.turns)
        for place in range(count):
            _copy_row(state.classes, lane * count + place, shadow.classes, copy * count + place)


@inline
def _copy_row(state: State, lane: int, shadow: State, copy: int) -> None:
    rules = of_lane(state.rules, lane)
    shadow.rules[copy] = rules
    shadow.hidden[copy], shadow.seen[copy] = state.hidden[lane], state.seen[lane]
    copy_streams(state, lane, shadow, copy)
    for position in range(rules.feedback_delay):
        shadow.queue[copy, position] = state.queue[lane, position]
    for row in range(max(state.hidden[lane].rows_used, rules.alarms) * rules.follows_devices):
        shadow.devices[copy, row] = state.devices[lane, row]
    for entry in range(rules.receiving.memory_size):
        shadow.receiver_memory[copy, entry] = state.receiver_memory[lane, entry]
    for position in range(state.drawn.shape[1]):
        shadow.drawn[copy, position] = state.drawn[lane, position]


@inline
def copy_streams(state: State, lane: int, shadow: State, copy: int) -> None:
    """Give the lane `copy` of `shadow` the random numbers that `lane` would draw next."""
    shadow.traffic_streams[copy] = state.traffic_streams[lane]
    shadow.channel_streams[copy] = state.channel_streams[lane]
    shadow.hidden[copy].receiver_stream = state.hidden[lane].receiver_stream


@kernel
def advance_copy(shadow: State, copy: int, control: Control) -> bool:
    """Play one slot. Returns False instead if the shadow needs more rows for its devices."""
    rows = rows_for_slot(shadow.rules[copy], shadow.hidden[copy], shadow.seen[copy])
    if rows > shadow.devices.shape[1]:
        return False
    if shadow.has_classes:
        for turn in shadow.turns:
            write_control(control, turn.control)
    _advance(shadow, copy, control)
    return True


@kernel
def _advance(shadow: State, copy: int, control: Control) -> None:
    advance_lane(shadow, copy, control)


@inline
def contenders(hidden: Record) -> int:
    """The devices that may transmit in the coming slot, where all are alike."""
    return int(hidden.backlog + hidden.arrivals + hidden.repeaters)


@inline
def transmitters_with_luck(
    shadow: State, copy: int, place: int, luck: NDArray[np.void], slot: int, p: float
) -> int:
    """How many of a class transmit. Among a few, the same luck never gives fewer at a higher p."""
    members, count = members_of(shadow), shadow.rules[copy].class_count
    row = copy * count + place
    waiting = contenders(members.hidden[row])
    members.channel_streams[row] = luck[LUCK_STREAMS * (slot * count + place) + _CHOOSING]
    stream = members.channel_streams[row]
    if waiting > _FEW_DEVICES or p >= 1:
        return binomial(stream, waiting, p)
    transmitters = 0
    for _ in range(waiting):
        transmitters += uniform(stream) < p
    return transmitters


@inline
def advance_with_luck(
    shadow: State, copy: int, luck: NDArray[np.void], slot: int, plays: NDArray[np.void]
) -> None:
    """Play one slot in which each class has the `senders` of its PLAY, whatever its p.

    With the same luck, K and channels, they pick alike. The devices of a class must be alike, and
    `skip_feedback_delay` must have gone before. From here on the copy counts earlier repeaters
    among its backlog. Each play's `senders` are left as the number that kept silent.
    """
    members, rows = members_of(shadow), class_rows(shadow.rules[copy], copy)
    for place, row in enumerate(rows):
        play, hidden = plays[place], members.hidden[row]
        silent = contenders(hidden) - play.senders
        hidden.backlog, hidden.arrivals, hidden.repeaters, play.senders = play.senders, 0, 0, silent
        streams = luck[LUCK_STREAMS * (slot * len(plays) + place) :]
        members.channel_streams[row], hidden.receiver_stream = (
            streams[_PLACING],
            streams[_RECEIVING],
        )
        control = plain_control(1.0, play.replicas, play.channels)
        if shadow.has_classes:
            write_control(control, shadow.turns[place].control)
    _advance(shadow, copy, control)
    for place, row in enumerate(rows):
        members.hidden[row].backlog += plays[place].senders


@kernel
def skip_feedback_delay(shadow: State, copy: int, control: Control) -> bool:
    """Play up to the slot in which an announcement made now starts to apply.

    From there on, each control applies at once. Returns False as `advance_copy` does.
    """
    rules = shadow.rules[copy]
    for _ in range(rules.feedback_delay):
        if not advance_copy(shadow, copy, control):
            return False
    rules.feedback_delay, rules.feedback_interval = 0, 1
    for row in class_rows(rules, copy):
        own = members_of(shadow).rules[row]
        own.feedback_delay, own.feedback_interval = 0, 1
    return True


@kernel
def hold_arrival_rate(shadow: State, copy: int) -> None:
    """Replace traffic that varies in time by Poisson arrivals at its present rate."""
    rules, hidden = shadow.rules[copy], shadow.hidden[copy]
    if rules.traffic != STEADY:
        rules.traffic, hidden.no_arrival_prob = STEADY, math.exp(-hidden.arrival_rate)
