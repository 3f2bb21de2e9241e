"""One slot of the channel: the only place where replicas meet.

Each device picks its channels by Floyd's algorithm for a uniform subset. Up to 64 channels, a set
of channels is one machine word; beyond, each channel carries a mark. Given the same draws, both
ways of keeping count give the same slot.
"""

import numpy as np
from numpy.typing import NDArray

from mcra_gym.slot.cancellation import peel
from mcra_gym.slot.streams import pick_and_flag
from mcra_gym.support.jit import Record, count_bits, inline, kernel

IDLE, DELIVERED, CORRUPTED, COLLIDED = 0, 1, 2, 3

WORD = 64
_FEW = 4  # a loop of this fixed length is cheaper than a mispredicted end of a shorter one
# From this many replicas per channel, any channel escapes collision with a probability under
# 1e-22: far below the 2^-53 that a uniform draw can resolve.
_CERTAIN_JAM = 64

# Rows of the scratch, past the two that every slot uses.
ATTEMPTS, HEARD, _EDGES, _PEELING = 2, 3, 4, 5

Counts = tuple[int, int, int, int]


def new_scratch(channels: int = WORD) -> NDArray[np.int64]:
    """Working memory that all lanes can share. Only `resolve_in_detail` needs their `channels`."""
    return np.zeros((_PEELING + 3, _CERTAIN_JAM * max(channels, WORD)), np.int64)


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
    """Send each transmitter's replicas on distinct channels, chosen uniformly from up to 64.

    Returns the single channels, the corrupted ones among them, the collided channels and the
    devices heard. Unless it is empty, `outcomes` receives what became of each channel.
    """
    if _is_certain_jam(transmitters, replicas, channels, outcomes):
        return 0, 0, channels, 0
    return _in_words(stream, transmitters, replicas, channels, error_prob, scratch, outcomes)


@kernel
def resolve_in_detail(
    stream: Record,
    transmitters: int,
    replicas: int,
    channels: int,
    error_prob: float,
    scratch: NDArray[np.int64],
    outcomes: NDArray[np.int8],
    rules: Record,
) -> Counts:
    """The same slot under `power_ramping` and `cancellation`, with the heard listed in HEARD.

    Ramping reads the number of each transmitter's attempt in ATTEMPTS.
    """
    if _is_certain_jam(transmitters, replicas, channels, outcomes):
        return 0, 0, channels, 0
    slot = stream, transmitters, replicas, channels, error_prob, scratch, outcomes
    single, corrupted, collided, heard = _in_marks(*slot, True, rules.power_ramping)
    if rules.cancellation and heard > 0 and collided > 0:
        edges = scratch[_EDGES, : transmitters * replicas]
        heard = peel(edges, replicas, channels, scratch[_PEELING:], scratch[HEARD])
    return single, corrupted, collided, heard


@inline
def _is_certain_jam(
    transmitters: int, replicas: int, channels: int, outcomes: NDArray[np.int8]
) -> bool:
    if transmitters * replicas < _CERTAIN_JAM * channels:
        return False
    for channel in range(len(outcomes)):
        outcomes[channel] = COLLIDED
    return True


@kernel
def resolve_on_many_channels(
    stream: Record,
    transmitters: int,
    replicas: int,
    channels: int,
    error_prob: float,
    scratch: NDArray[np.int64],
    outcomes: NDArray[np.int8],
) -> Counts:
    if _is_certain_jam(transmitters, replicas, channels, outcomes):
        return 0, 0, channels, 0
    slot = stream, transmitters, replicas, channels, error_prob, scratch, outcomes
    return _in_marks(*slot, False, False)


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


@inline
def _in_marks(
    stream: Record,
    transmitters: int,
    replicas: int,
    channels: int,
    error_prob: float,
    scratch: NDArray[np.int64],
    outcomes: NDArray[np.int8],
    in_detail: bool,
    ramps: bool,
) -> Counts:
    """A mark packs the last device to pick the channel with its outcome, and is zero at rest."""
    marks, picks = scratch[0], scratch[1]
    busy = collided = 0
    for device in range(1, transmitters + 1):
        chance = error_prob ** scratch[ATTEMPTS, device - 1] if ramps else error_prob
        for last in range(channels - replicas, channels):
            pick, is_corrupted = pick_and_flag(stream, last + 1, chance)
            channel = np.uint32(last if marks[np.uint32(pick)] >> 2 == device else pick)
            mark = marks[channel]
            if in_detail:
                scratch[_EDGES, device * replicas + last - channels] = 2 * channel + is_corrupted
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
        if in_detail:
            scratch[HEARD, heard] = (mark >> 2) - 1
        heard += intact & (mark != last_heard)
        last_heard += intact * (mark - last_heard)
    return busy - collided, corrupted, collided, heard
