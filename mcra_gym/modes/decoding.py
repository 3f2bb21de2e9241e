"""From the numbers of an action to the announcement that they mean."""

import math

import numpy as np
from numpy.typing import NDArray

from mcra_gym.control.announcement import (
    LAYOUT,
    UNLIMITED,
    Array,
    Control,
    first_misfit,
    law_in,
    literal_control,
    new_control,
    number_at,
    write_control,
)
from mcra_gym.support.checks import MAX_CHANNELS
from mcra_gym.support.jit import Record, inline, kernel, record_type

P_DECADES = 4  # normalized and discrete actions reach down to p = 10^-4
LOG_P_RANGE = P_DECADES * math.log(10)
LOGS = np.log(np.arange(MAX_CHANNELS + 1).clip(1))  # log M or log K, for kernels to look up
LITERAL, NORMALIZED, RELATIVE = range(3)  # the scales of the numbers

DECODER = record_type(scale="i8", backoff_low="i8", backoff_high="i8", layout=LAYOUT)

Trackers = NDArray[np.void]


@inline
def decode(
    decoder: Record, numbers: Array, channels: int, trackers: Trackers, lane: int
) -> Control:
    """`channels` is the lane's M. `trackers` are read only on the relative scale."""
    layout = decoder.layout
    if decoder.scale == LITERAL:
        return literal_control(layout, numbers)
    opened = _fewer(channels, number_at(numbers, layout.channels, 0.0))
    waits = decoder.backoff_high - decoder.backoff_low + 1
    backoff = decoder.backoff_low - 1 + _fewer(waits, number_at(numbers, layout.backoff, 0.0))
    for_p, for_replicas = (
        number_at(numbers, layout.p, 1.0),
        number_at(numbers, layout.replicas, -1.0),
    )
    if decoder.scale == RELATIVE:
        p, devices, usable = 1.0, trackers[lane].active + 1, min(opened, channels)
        if 1.5 * devices > usable:  # or else even the least factor, 1/√2, gives p = 1
            p = 2.0 ** (min(max(for_p, -1.0), 1.0) / 2) * usable / devices
        replicas = 1.0 if for_replicas <= -0.5 else _power(channels, (for_replicas + 0.5) / 1.5)
    else:
        p = 1.0 if for_p >= 0 else 10.0 ** (P_DECADES * max(for_p, -1.0))
        replicas = 1.0 if for_replicas <= 0 else _power(channels, for_replicas)
    if layout.law >= 0:  # then the number is the law's mean
        replicas = for_replicas
    return new_control(min(p, 1.0), replicas + 0.5, opened, backoff, law_in(layout, numbers))


@inline
def _power(channels: int, exponent: float) -> float:
    return math.exp(min(exponent, 1.0) * LOGS[np.uint32(channels)])


@inline
def _fewer(count: int, number: float) -> int:
    """From 1 at −1 to all of `count` at 0 and above, on a log scale."""
    return UNLIMITED if number >= 0 else int(count ** (1 + max(number, -1.0)) + 0.5)


@inline
def is_clipped(decoder: Record, numbers: Array) -> bool:
    """Whether the number for K lies above its scale, as that of a literal action would."""
    is_scaled = decoder.scale != LITERAL and decoder.layout.law < 0
    return bool(is_scaled and number_at(numbers, decoder.layout.replicas, 0.0) > 1)


@inline
def decode_lanes(
    decoder: Record, rows: Array, seen: NDArray[np.void], trackers: Trackers, out: NDArray[np.void]
) -> tuple[int, int]:
    """Returns the first lane whose action is out of range, and the first that is clipped.

    Each may be −1. In a loop of their own, the processor overlaps the lanes' powers.
    """
    misfit = first_misfit(decoder.layout, rows)
    if misfit >= 0:
        return misfit, -1
    if decoder.scale == LITERAL:
        for lane in range(len(rows)):
            write_control(literal_control(decoder.layout, rows[lane]), out[lane])
        return -1, -1
    clipped = -1
    for lane in range(len(rows) - 1, -1, -1):
        write_control(decode(decoder, rows[lane], seen[lane].channels, trackers, lane), out[lane])
        clipped = lane if is_clipped(decoder, rows[lane]) else clipped
    return -1, clipped


@kernel
def decode_batch(
    decoders: NDArray[np.void],
    rows: Array,
    seen: NDArray[np.void],
    trackers: Trackers,
    out: NDArray[np.void],
) -> tuple[int, int]:
    return decode_lanes(decoders[0], rows, seen, trackers, out)
