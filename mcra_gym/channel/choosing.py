"""The devices of a population that choose their channels: what they know, and who transmits."""

import numpy as np
from numpy.typing import NDArray

from mcra_gym.channel.devices import Table, swap_ready
from mcra_gym.channel.population import age_of, has_message
from mcra_gym.channel.state import State
from mcra_gym.slot.placing import Choices
from mcra_gym.support.jit import Record, inline, kernel, record_type

# All that a device knows of itself. `DeviceView` says what each field is.
OWN = record_type(age="i8", waited="i8", sent="i2", has_message="?", acknowledged="?")


@inline
def follow_choices(table: Table, hidden: Record, seen: Record, choices: Choices) -> int:
    """Bring those who transmit to the front of the ready list, and return their number."""
    transmitters = sent = 0
    for number in range(len(choices)):
        device, replicas = table[number], 0
        for replica in range(choices.shape[1]):
            replicas += choices[number, replica] > 0
        is_ready = device.position >= 0
        device.sent, device.is_acknowledged = replicas * is_ready, False
        if device.sent > 0:
            swap_ready(table, transmitters, device.position)
            transmitters, sent = transmitters + 1, sent + replicas
    # For recordings and frames, p and K are what the devices do on average.
    seen.p = seen.announced_p = transmitters / hidden.ready if hidden.ready else 1.0
    seen.replicas = seen.announced_replicas = int(sent / transmitters + 0.5) if transmitters else 1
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
