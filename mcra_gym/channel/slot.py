"""One slot of the channel: the only place where replicas meet."""

import numpy as np
from numpy.typing import NDArray

from mcra_gym.channel.sampling import uniform
from mcra_gym.jit import Record, inline

IDLE, DELIVERED, CORRUPTED, COLLIDED = 0, 1, 2, 3

# From this many replicas per channel, any channel escapes collision with a probability under
# 1e-22: far below the 2^-53 that a uniform draw can resolve.
_CERTAIN_JAM = 64


@inline
def resolve_slot(
    stream: Record,
    transmitters: int,
    replicas: int,
    channels: int,
    error_prob: float,
    scratch: NDArray[np.int32],
    outcomes: NDArray[np.int8],
) -> tuple[int, int, int, int]:
    """Send each transmitter's replicas on distinct channels, chosen uniformly.

    Returns the single channels, the corrupted ones among them, the collided channels and the
    devices heard. `scratch` has two rows of at least `channels` + 1, and its first row is zero
    before and after. Unless it is empty, `outcomes` receives what became of each channel.
    """
    recording = len(outcomes) > 0
    jammed = transmitters * replicas >= _CERTAIN_JAM * channels
    if recording:
        for channel in range(channels):
            outcomes[channel] = COLLIDED if jammed else IDLE
    if jammed:
        return 0, 0, channels, 0

    # A channel's mark is the last device to pick it, shifted, with the channel's outcome.
    marks, picks = scratch[0], scratch[1]
    busy = collided = 0
    for device in range(1, transmitters + 1):
        for last in range(channels - replicas, channels):  # Floyd's sampling of a subset
            # One draw serves twice: its whole part picks, and its fraction corrupts.
            draw = uniform(stream) * (last + 1)
            pick = int(draw)
            outcome = DELIVERED + (draw - pick < error_prob)
            channel = np.uint32(last if marks[np.uint32(pick)] >> 2 == device else pick)
            mark = marks[channel]
            picks[np.uint32(busy)] = channel
            busy += mark == IDLE
            collided += (mark != IDLE) & (mark & 3 != COLLIDED)
            marks[channel] = device << 2 | outcome | COLLIDED * (mark != IDLE)
        if collided == channels:
            break

    # Channels are listed in order of first use, so one device's singles are neighbours.
    corrupted = heard = last_heard = 0
    for position in range(busy):
        channel = np.uint32(picks[position])
        mark = marks[channel]
        marks[channel] = IDLE
        intact = mark & 3 == DELIVERED
        corrupted += mark & 3 == CORRUPTED
        heard += intact & (mark != last_heard)
        last_heard += intact * (mark - last_heard)
        if recording:
            outcomes[channel] = mark & 3
    return busy - collided, corrupted, collided, heard
