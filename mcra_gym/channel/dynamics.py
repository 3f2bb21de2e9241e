"""How one lane starts, and how it moves from slot to slot."""

from typing import Any

import numpy as np

from mcra_gym.channel import stages
from mcra_gym.channel.announcements import announce
from mcra_gym.channel.arrivals import draw_arrivals
from mcra_gym.channel.choosing import follow_choices
from mcra_gym.channel.classes import advance_classes, start_classes
from mcra_gym.channel.state import State, of_lane
from mcra_gym.control.announcement import NO_LAW
from mcra_gym.slot.fused import fused_count, fused_in_detail
from mcra_gym.slot.own_receiver import LaneReceiver
from mcra_gym.slot.placing import place_chosen
from mcra_gym.slot.receiver import ReceiverError
from mcra_gym.slot.reception import Reception
from mcra_gym.slot.scratch import WORD
from mcra_gym.slot.stages import place_and_receive, receive
from mcra_gym.support.jit import Record, inline, kernel


@kernel
def start_lane(state: State, lane: int) -> None:
    stages.start(state, lane)
    if state.has_classes:
        start_classes(state, of_lane(state.rules, lane), lane)
    else:
        draw_arrivals(state, of_lane(state.rules, lane), lane)


@inline
def advance_lane(state: State, lane: int, decision: Any) -> None:
    """Play one slot, and draw the arrivals of the next.

    `decision` is the base station's `Control`, or in a `ChoosingState` the devices' `Choices`. A
    `ClassState` holds each class's control in its `turns` instead.
    """
    rules, hidden, seen = of_lane(state.rules, lane), state.hidden[lane], state.seen[lane]
    if state.is_beyond_paper and hidden.is_interrupted:
        raise ReceiverError("the receiver failed in the middle of a slot: reset the environment")
    if state.has_classes:
        advance_classes(state, rules, lane)
        return
    if state.devices_choose:
        transmitters, repeaters = follow_choices(state.devices[lane], hidden, seen, decision), 0
    else:
        announce(state, rules, lane, decision)
        transmitters, repeaters = stages.choose(state, rules, lane)
    reception = _place_and_receive(state, rules, lane, transmitters, decision)
    stages.report(state, rules, lane, reception)
    stages.settle(state, rules, lane, transmitters, repeaters, reception)
    stages.move_on(state, rules, lane)
    draw_arrivals(state, rules, lane)


@inline
def active_devices(hidden: Record) -> int:
    """N of the coming slot: the ready devices."""
    present = hidden.backlog + hidden.arrivals + hidden.repeaters
    return int(present - hidden.asleep - hidden.replaced)


@inline
def _place_and_receive(
    state: State, rules: Record, lane: int, transmitters: int, decision: Any
) -> Reception:
    hidden, seen, stream = state.hidden[lane], state.seen[lane], state.channel_streams[lane]
    scratch, outcomes = state.scratch, state.outcomes[lane]
    replicas, channels = int(np.int64(seen.replicas)), int(np.int64(seen.open_channels))
    error_prob, has_law = hidden.error_prob, seen.law != NO_LAW
    if not (state.is_beyond_paper and (rules.needs_detail or channels > WORD or has_law)):
        return fused_count(stream, transmitters, replicas, channels, error_prob, scratch, outcomes)
    offer = stages.offer_of(state, rules, lane, transmitters, error_prob)
    receiver = LaneReceiver(rules.receiving, hidden.receiver_stream, state.receiver_memory[lane])
    hidden.is_interrupted = True  # and it stays so if the receiver raises
    if state.devices_choose:
        placement = place_chosen(stream, offer, decision, scratch)
        reception = receive(placement, offer, receiver, scratch, outcomes)
    elif state.has_stages:
        reception = place_and_receive(stream, offer, receiver, scratch, outcomes)
    else:
        reception = fused_in_detail(stream, offer, rules.cancellation, scratch, outcomes)
    hidden.is_interrupted = False
    return reception
