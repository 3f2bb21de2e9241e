"""Placing: each transmitter puts its replicas on distinct channels, chosen uniformly."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcra_gym.slot.replica_law import Law, draw_replicas, draw_total_replicas
from mcra_gym.slot.scratch import LOADS, REPLICAS, Scratch, as_replica, load_of
from mcra_gym.slot.streams import pick_and_flag
from mcra_gym.support.jit import Record, inline


class Offer(NamedTuple):
    """What the devices offer to the channels in one slot."""

    transmitters: int
    replicas: int  # of each, unless there is a law
    law: Law
    channels: int
    error_prob: float
    attempts: NDArray[np.int32]  # the number of each one's attempt; empty without power ramping


class Placement(NamedTuple):
    """The replicas are in the scratch's row REPLICAS, and each channel's load in LOADS."""

    placed: int
    replicas_sent: int  # more than those placed, if placing stopped at a jam
    collided: int


@inline
def place(stream: Record, offer: Offer, stops_at_jam: bool, scratch: Scratch) -> Placement:
    """Floyd's algorithm for a uniform subset. `stops_at_jam` once every channel has collided."""
    loads, replicas, channels = scratch[LOADS], scratch[REPLICAS], offer.channels
    for channel in range(channels):
        loads[np.uint32(channel)] = 0
    placed = collided = device = 0
    while device < offer.transmitters and not (stops_at_jam and collided == channels):
        copies = draw_replicas(stream, offer.law, channels) if len(offer.law) else offer.replicas
        error_prob = error_prob_of(offer.error_prob, offer.attempts, device)
        for last in range(channels - copies, channels):
            pick, is_corrupted = pick_and_flag(stream, last + 1, error_prob)
            channel = last if loads[np.uint32(pick)] >> 32 == device + 1 else pick
            load = load_of(loads[np.uint32(channel)]) + 1
            loads[np.uint32(channel)] = (device + 1) << 32 | load
            replicas[np.uint32(placed)] = as_replica(device, channel, is_corrupted)
            placed += 1
            collided += load == 2
        device += 1
    return Placement(
        placed, placed + replicas_of(stream, offer, offer.transmitters - device), collided
    )


@inline
def error_prob_of(error_prob: float, attempts: NDArray[np.int32], device: int) -> float:
    return float(error_prob ** np.int64(attempts[device])) if len(attempts) > 0 else error_prob


@inline
def replicas_of(stream: Record, offer: Offer, devices: int) -> int:
    """What `devices` of the transmitters send, where their replicas need not be placed."""
    if len(offer.law) > 0:
        return draw_total_replicas(stream, offer.law, offer.channels, devices)
    return devices * offer.replicas
