"""Placing: each transmitter puts its replicas on distinct channels, uniform or chosen."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcra_gym.slot.replica_law import Law, draw_replicas, draw_total_replicas
from mcra_gym.slot.scratch import LOADS, REPLICAS, Scratch, as_replica, load_of
from mcra_gym.slot.streams import pick_and_flag, set_words, threshold_of, uniform, words_of
from mcra_gym.support.jit import Record, inline, outline

Choices = NDArray[np.int16]  # [device, replica]: a channel, counted from 1, or 0 for no replica


class Offer(NamedTuple):
    """What the devices offer to the channels in one slot."""

    transmitters: int
    replicas: int  # of each, unless there is a law
    has_law: bool
    law: Law
    channels: int
    error_prob: float
    ramps_power: bool
    attempts: NDArray[np.int32]  # the number of each one's attempt, if power is ramped
    numbers: NDArray[np.int32]  # each one's fixed number, in a population


class Placement(NamedTuple):
    """The replicas are in the scratch's row REPLICAS, and each channel's load in LOADS."""

    placed: int
    replicas_sent: int  # more than those placed, if placing stopped at a jam
    collided: int


@inline
def place(stream: Record, offer: Offer, stops_at_jam: bool, scratch: Scratch) -> Placement:
    """With `stops_at_jam`, it ends once every channel has collided."""
    uncollided = clear_channels(offer.channels, stops_at_jam, scratch)
    placed, left, devices = place_more(stream, offer, 0, 0, uncollided, scratch)
    unplaced = replicas_of(stream, offer, offer.transmitters - devices)
    return Placement(placed, placed + unplaced, uncollided - left)


@inline
def clear_channels(channels: int, stops_at_jam: bool, scratch: Scratch) -> int:
    """Returns the channels that may collide before placing stops."""
    for channel in range(channels):
        scratch[LOADS, channel] = 0
    return channels if stops_at_jam else channels + 1


@inline
def place_more(
    stream: Record, offer: Offer, first: int, placed: int, uncollided: int, scratch: Scratch
) -> tuple[int, int, int]:
    """Add the offer's devices, numbered from `first` on, to the replicas that are `placed`.

    Returns the new `placed` and `uncollided`, and the number of devices that it got to.
    """
    channels, device, last = offer.channels, first, first + offer.transmitters
    are_alike = not (offer.has_law or offer.ramps_power)
    while device < last and uncollided > 0:
        copies = draw_replicas(stream, offer.law, channels) if offer.has_law else offer.replicas
        error_prob, stop = error_prob_of(offer, device - first), last if are_alike else device + 1
        device, placed, uncollided = _place_alike(
            stream, device, stop, copies, channels, error_prob, placed, uncollided, scratch
        )
    return placed, uncollided, device - first


@outline
def _place_alike(
    stream: Record,
    device: int,
    stop: int,
    copies: int,
    channels: int,
    error_prob: float,
    placed: int,
    uncollided: int,
    scratch: Scratch,
) -> tuple[int, int, int]:
    """Floyd's algorithm for a uniform subset, for each device up to `stop`.

    Returns the new `device`, `placed` and `uncollided`.
    """
    loads, replicas, words = scratch[LOADS], scratch[REPLICAS], words_of(stream)
    threshold = threshold_of(error_prob)
    while device < stop and uncollided > 0:
        owner, last = (device + 1) << 32, channels - copies
        while last < channels:
            channel, is_corrupted, words = pick_and_flag(words, last + 1, threshold)
            # If it has picked this channel already, it takes the last, which is always new. As an
            # `if`, this would compile without a branch, and each store would wait for the load.
            while loads[np.uint64(channel)] > owner:
                channel = last
            load = load_of(loads[np.uint64(channel)]) + 1
            loads[np.uint64(channel)] = owner | load
            replicas[np.uint64(placed)] = as_replica(device, channel, is_corrupted)
            placed, last = placed + 1, last + 1
            uncollided -= load == 2
        device += 1
    set_words(stream, words)
    return device, placed, uncollided


@inline
def place_chosen(stream: Record, offer: Offer, choices: Choices, scratch: Scratch) -> Placement:
    """As `place`, but each transmitter has chosen its channels."""
    loads, replicas = scratch[LOADS], scratch[REPLICAS]
    for channel in range(offer.channels):
        loads[np.uint32(channel)] = 0
    placed = collided = 0
    for device in range(offer.transmitters):
        for replica in range(choices.shape[1]):
            channel = choices[np.uint32(offer.numbers[device]), replica] - 1
            if channel >= 0:
                is_corrupted = uniform(stream) < offer.error_prob
                replicas[np.uint32(placed)] = as_replica(device, channel, is_corrupted)
                loads[np.uint32(channel)] += 1
                placed += 1
                collided += loads[np.uint32(channel)] == 2
    return Placement(placed, placed, collided)


@inline
def error_prob_of(offer: Offer, device: int) -> float:
    if offer.ramps_power:
        return float(offer.error_prob ** np.int64(offer.attempts[device]))
    return offer.error_prob


@inline
def replicas_of(stream: Record, offer: Offer, devices: int) -> int:
    """What `devices` of the transmitters send, where their replicas need not be placed."""
    if offer.has_law:
        return draw_total_replicas(stream, offer.law, offer.channels, devices)
    return devices * offer.replicas
