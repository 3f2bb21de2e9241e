"""The paper's receiver: a replica is decoded if it is intact and alone on its channel."""

import numpy as np

from mcra_gym.slot.placing import Placement
from mcra_gym.slot.reception import COLLIDED, CORRUPTED, DELIVERED, IDLE, Outcomes, Reception
from mcra_gym.slot.scratch import (
    HEARD,
    LOADS,
    REPLICAS,
    Scratch,
    channel_of,
    device_of,
    is_intact,
    load_of,
)
from mcra_gym.support.jit import inline


@inline
def receive_alone(
    placement: Placement, channels: int, scratch: Scratch, outcomes: Outcomes
) -> Reception:
    """Lists the devices that it hears in the row HEARD."""
    loads, replicas, listed = scratch[LOADS], scratch[REPLICAS], scratch[HEARD]
    single = decoded = heard = 0
    last_heard = -1
    for position in range(placement.placed):  # without branches, which would be mispredicted
        replica = replicas[np.uint64(position)]
        device, is_alone = device_of(replica), load_of(loads[np.uint32(channel_of(replica))]) == 1
        is_decoded = is_alone & is_intact(replica)
        single += is_alone
        decoded += is_decoded
        listed[np.uint64(heard)] = device
        heard += is_decoded & (device != last_heard)
        last_heard = device if is_decoded else last_heard
    if len(outcomes) > 0:
        for channel in range(channels):
            outcomes[channel] = COLLIDED if load_of(loads[channel]) > 1 else IDLE
        for replica in replicas[: placement.placed]:
            if load_of(loads[channel_of(replica)]) == 1:
                outcomes[channel_of(replica)] = DELIVERED if is_intact(replica) else CORRUPTED
    return Reception(single, single - decoded, placement.collided, heard, placement.replicas_sent)
