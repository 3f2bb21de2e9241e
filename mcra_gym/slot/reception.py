"""What a receiver makes of a slot, and what the base station then reports."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcra_gym.support.jit import inline

# What became of a channel, for rendering.
IDLE, DELIVERED, CORRUPTED, COLLIDED = 0, 1, 2, 3
FIRST_CLASS = 8  # from here on: delivered, for each traffic class in turn

Outcomes = NDArray[np.int8]  # one for each channel, or empty if nothing is rendered


class Reception(NamedTuple):
    single: int  # channels, as are the next two
    corrupted: int  # of the single ones, those on which nothing was decoded
    collided: int
    heard: int  # devices
    replicas_sent: int


@inline
def jammed(channels: int, replicas_sent: int, outcomes: Outcomes) -> Reception:
    for channel in range(len(outcomes)):
        outcomes[channel] = COLLIDED
    return Reception(0, 0, channels, 0, replicas_sent)


@inline
def reported_counts(
    reception: Reception, errors_as_collisions: bool, collisions_as_idle: bool
) -> tuple[int, int]:
    """s and c, as far as the base station can tell them."""
    single, collided = reception.single, reception.collided
    if errors_as_collisions:
        single, collided = single - reception.corrupted, collided + reception.corrupted
    return single, 0 if collisions_as_idle else collided
