"""The receiver that cancels interference: a heard device leaves all its channels, which may leave
other replicas alone there. The counts are those before any cancelling.
"""

import numpy as np

from mcra_gym.slot.collision import receive_alone
from mcra_gym.slot.placing import Placement
from mcra_gym.slot.reception import Outcomes, Reception
from mcra_gym.slot.scratch import (
    HEARD,
    LOADS,
    REPLICAS,
    SPARE,
    Scratch,
    channel_of,
    device_of,
    is_intact,
    load_of,
)
from mcra_gym.support.jit import inline, kernel

# For each channel, its replicas that are not yet cancelled and the sum of their positions. Once one
# is left, that sum finds it.
_LEFT, _POSITION_SUM = SPARE, SPARE + 1
_FIRST_REPLICA, _IS_HEARD = SPARE + 2, SPARE + 3  # for each device


@inline
def receive_cancelling(
    placement: Placement, channels: int, scratch: Scratch, outcomes: Outcomes
) -> Reception:
    """Lists the devices that it hears in the row HEARD."""
    single, corrupted, collided, heard, sent = receive_alone(placement, channels, scratch, outcomes)
    if heard > 0 and collided > 0:
        heard = _peel(placement.placed, channels, scratch)
    return Reception(single, corrupted, collided, heard, sent)


@kernel
def _peel(placed: int, channels: int, scratch: Scratch) -> int:
    replicas = scratch[REPLICAS]
    for channel in range(channels):
        scratch[_LEFT, channel], scratch[_POSITION_SUM, channel] = (
            load_of(scratch[LOADS, channel]),
            0,
        )
    for position in range(placed - 1, -1, -1):
        replica = replicas[np.uint32(position)]
        device = np.uint32(device_of(replica))
        scratch[_POSITION_SUM, np.uint32(channel_of(replica))] += position
        scratch[_FIRST_REPLICA, device], scratch[_IS_HEARD, device] = position, 0
    heard = cancelled = 0
    for start in range(channels):
        heard = _hear_if_alone(start, heard, scratch)
        while cancelled < heard:
            device = scratch[HEARD, cancelled]
            position = scratch[_FIRST_REPLICA, device]
            while position < placed and device_of(replicas[position]) == device:
                channel = channel_of(replicas[position])
                scratch[_LEFT, channel] -= 1
                scratch[_POSITION_SUM, channel] -= position
                heard = _hear_if_alone(channel, heard, scratch)
                position += 1
            cancelled += 1
    return heard


@inline
def _hear_if_alone(channel: int, heard: int, scratch: Scratch) -> int:
    """Returns the number of devices heard so far."""
    if scratch[_LEFT, channel] != 1:
        return heard
    replica = scratch[REPLICAS, scratch[_POSITION_SUM, channel]]
    if not is_intact(replica) or scratch[_IS_HEARD, device_of(replica)]:
        return heard
    scratch[_IS_HEARD, device_of(replica)], scratch[HEARD, heard] = 1, device_of(replica)
    return heard + 1
