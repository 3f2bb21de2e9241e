"""The working memory in which one stage of a slot leaves its result for the next."""

import numpy as np
from numpy.typing import NDArray

from mcra_gym.support.jit import inline

WORD = 64  # up to this many channels, a set of them is one machine word
# From this many replicas per channel, any channel escapes collision with a probability under
# 1e-22: far below the 2^-53 that a uniform draw can resolve.
CERTAIN_JAM = 64

LOADS = 0  # for each channel, see `load_of`
REPLICAS = 1  # for each replica, see `as_replica`; those of one device are neighbours
HEARD = 2  # the transmitters that were heard
SPARE = 3  # this row and those after it belong to whichever stage is running
ROWS = 9

Scratch = NDArray[np.int64]


def new_scratch(channels: int = WORD) -> Scratch:
    """It holds any slot short of a certain jam, and all lanes can share it."""
    return np.zeros((ROWS, most_heard(channels)), np.int64)


def most_heard(channels: int) -> int:
    """The limit on the devices that a receiver may hear in one slot."""
    return CERTAIN_JAM * max(channels, WORD)


@inline
def load_of(entry: int) -> int:
    """The replicas on a channel. The upper half of its entry names the last device to pick it."""
    return entry & 0xFFFFFFFF


@inline
def as_replica(device: int, channel: int, is_corrupted: bool) -> int:
    return device << 16 | channel << 1 | is_corrupted


@inline
def device_of(replica: int) -> int:
    return replica >> 16


@inline
def channel_of(replica: int) -> int:
    return replica >> 1 & 0x7FFF


@inline
def is_intact(replica: int) -> bool:
    return replica & 1 == 0
