"""One slot of the channel: the only place where replicas meet.

Each device picks its channels by Floyd's algorithm for a uniform subset. Up to 64 channels, a set
of channels is one machine word; beyond, each channel carries a mark. Given the same draws, both
ways of keeping count give the same slot.
"""

import numpy as np
from numpy.typing import NDArray

from mcra_gym.channel.sampling import pick_and_flag
from mcra_gym.support.jit import Record, count_bits, inline, kernel

IDLE, DELIVERED, CORRUPTED, COLLIDED = 0, 1, 2, 3

_WORD = 64
_FEW = 4  # a loop of this fixed length is cheaper than a mispredicted end of a shorter one
# From this many replicas per channel, any channel escapes collision with a probability under
# 1e-22: far below the 2^-53 that a uniform draw can resolve.
_CERTAIN_JAM = 64

Counts = tuple[int, int, int, int]


def new_scratch() -> NDArray[np.int64]:
    """Working memory for `resolve_slot`, which all lanes can share."""
    return np.zeros((2, _CERTAIN_JAM * _WORD), np.int64)


@inline
def resolve_slot(
    stream: Record,
    transmitters: int,
    replicas: int,
    channels: int,
    error_prob: float,
    scratch: NDArray[np.int64],
    outcomes: NDArray[np.int8],
) -> Counts:
    """Send each transmitter's replicas on distinct channels, chosen uniformly.

    Returns the single channels, the corrupted ones among them, the collided channels and the
    devices heard. Unless it is empty, `outcomes` receives what became of each channel.
    """
    if transmitters * replicas >= _CERTAIN_JAM * channels:
        for channel in range(len(outcomes)):
            outcomes[channel] = COLLIDED
        return 0, 0, channels, 0
    if channels <= _WORD:
        return _in_words(stream, transmitters, replicas, channels, error_prob, scratch, outcomes)
    return _in_marks(stream, transmitters, replicas, channels, error_prob, scratch, outcomes)


@inline
def _in_words(
    stream: Record,
    transmitters: int,
    replicas: int,
    channels: int,
    error_prob: float,
    scratch: NDArray[np.int64],
    outcomes: NDArray[np.int8],
) -> Counts:
    busy = collided = corrupted = 0
    for device in range(_FEW):
        scratch[1, device] = 0
    for device in range(transmitters):
        own, last = 0, channels - replicas
        while last < channels:
            pick, is_corrupted = pick_and_flag(stream, last + 1, error_prob)
            channel = 1 << last if own & (1 << pick) else 1 << pick
            own |= channel
            corrupted |= channel if is_corrupted else 0
            last += 1
        collided |= busy & own
        busy |= own
        scratch[1, np.uint32(device)] = own
        if count_bits(collided) == channels:
            break

    single = busy & ~collided
    heard = 0
    for device in range(_FEW):
        heard += scratch[1, device] & single & ~corrupted != 0
    for device in range(_FEW, transmitters):
        heard += scratch[1, np.uint32(device)] & single & ~corrupted != 0
    for place in range(min(len(outcomes), channels)):
        alone = (single >> place & 1) * (DELIVERED + (corrupted >> place & 1))
        outcomes[place] = COLLIDED if collided >> place & 1 else alone
    return count_bits(single), count_bits(single & corrupted), count_bits(collided), heard


@kernel
def _in_marks(
    stream: Record,
    transmitters: int,
    replicas: int,
    channels: int,
    error_prob: float,
    scratch: NDArray[np.int64],
    outcomes: NDArray[np.int8],
) -> Counts:
    """A mark packs the last device to pick the channel with its outcome, and is zero at rest."""
    marks, picks = scratch[0], scratch[1]
    busy = collided = 0
    for device in range(1, transmitters + 1):
        for last in range(channels - replicas, channels):
            pick, is_corrupted = pick_and_flag(stream, last + 1, error_prob)
            channel = np.uint32(last if marks[np.uint32(pick)] >> 2 == device else pick)
            mark = marks[channel]
            picks[np.uint32(busy)] = channel
            busy += mark == IDLE
            collided += (mark != IDLE) & (mark & 3 != COLLIDED)
            marks[channel] = device << 2 | (DELIVERED + is_corrupted) | COLLIDED * (mark != IDLE)
        if collided == channels:
            break

    for place in range(len(outcomes)):
        outcomes[place] = marks[place] & 3
    # Channels are listed in order of first use, so one device's singles are neighbours.
    corrupted = heard = last_heard = 0
    for position in range(busy):
        channel = np.uint32(picks[position])
        mark, marks[channel] = marks[channel], IDLE
        intact = mark & 3 == DELIVERED
        corrupted += mark & 3 == CORRUPTED
        heard += intact & (mark != last_heard)
        last_heard += intact * (mark - last_heard)
    return busy - collided, corrupted, collided, heard
