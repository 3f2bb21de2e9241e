"""A slot in which the devices of a population choose their channels, and no (p, K) applies."""

import numpy as np
from numpy.typing import NDArray

from mcra_gym.channel import dynamics
from mcra_gym.channel.devices import Table, swap_ready
from mcra_gym.channel.population import age_of, has_message
from mcra_gym.channel.state import State, of_lane
from mcra_gym.slot.own_receiver import LaneReceiver
from mcra_gym.slot.placing import Choices, Offer, place_chosen
from mcra_gym.slot.scratch import HEARD
from mcra_gym.slot.stages import receive
from mcra_gym.support.jit import Record, inline, kernel, record_type

# All that a device knows of itself. `DeviceView` says what each field is.
OWN = record_type(age="i8", waited="i8", sent="i2", has_message="?", acknowledged="?")


@kernel
def advance_all(state: State, choices: NDArray[np.int16]) -> None:
    for lane in range(len(choices)):
        advance_devices(state, lane, choices[lane])


@inline
def advance_devices(state: State, lane: int, choices: Choices) -> None:
    """Play one slot, and draw the messages of the next."""
    rules, hidden, seen = of_lane(state.rules, lane), state.hidden[lane], state.seen[lane]
    table, stream, scratch = state.devices[lane], state.channel_streams[lane], state.scratch
    dynamics.refuse_interrupted(hidden)
    transmitters = _choose(table, choices)
    numbers, no_attempts = table[:transmitters]["ready"], table[:0]["coming_attempt"]
    no_law, channels = state.drawn[lane, :0], int(np.int64(seen.channels))
    offer = Offer(transmitters, 0, no_law, channels, hidden.error_prob, no_attempts, numbers)
    placement = place_chosen(stream, offer, choices, scratch)
    receiver = LaneReceiver(rules.receiving, hidden.receiver_stream, state.receiver_memory[lane])
    hidden.is_interrupted = True  # and it stays so if the receiver raises
    reception = receive(placement, offer, receiver, scratch, state.outcomes[lane])
    hidden.is_interrupted = False
    # For recordings and frames, p and K are what the devices did on average.
    seen.p = seen.announced_p = transmitters / hidden.ready if hidden.ready else 1.0
    replicas = int(placement.placed / transmitters + 0.5) if transmitters else 1
    seen.replicas = seen.announced_replicas = replicas
    dynamics.report(rules, seen, reception, True)
    dynamics.settle(state, rules, lane, transmitters, 0, reception, True)
    for grant in range(seen.delivered):
        table[scratch[HEARD, grant]].is_acknowledged = True
    dynamics.move_on(state, rules, lane, True)


@inline
def _choose(table: Table, choices: Choices) -> int:
    """Bring those who transmit to the front of the ready list, and return their number."""
    transmitters = 0
    for number in range(len(choices)):
        device, replicas = table[number], 0
        for replica in range(choices.shape[1]):
            replicas += choices[number, replica] > 0
        device.sent, device.is_acknowledged = replicas * has_message(device), False
        if device.sent > 0:
            swap_ready(table, transmitters, device.position)
            transmitters += 1
    return transmitters


@kernel
def write_all_own(state: State, own: NDArray[np.void]) -> None:
    for lane in range(len(own)):
        for number in range(own.shape[1]):
            write_own(state.devices[lane, number], state.seen[lane].slot, own[lane, number])


@inline
def write_own(device: Record, slot: int, own: Record) -> None:
    own.has_message, own.age = has_message(device), age_of(device, slot)
    own.waited = (slot - device.arrival) * has_message(device)
    own.sent, own.acknowledged = device.sent, device.is_acknowledged
