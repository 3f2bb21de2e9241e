"""Placing and receiving in one pass, where a set of channels fits one machine word.

This is the fast case of `place` with the collision or the cancelling receiver. Given the same
draws it gives the same slot, which a test holds it to.
"""

import numpy as np
from numpy.typing import NDArray

from mcra_gym.slot.placing import Offer, error_prob_of
from mcra_gym.slot.reception import COLLIDED, DELIVERED, Outcomes, Reception, jammed
from mcra_gym.slot.scratch import CERTAIN_JAM, HEARD, SPARE, Scratch
from mcra_gym.slot.streams import Words, pick_and_flag, set_words, words_of
from mcra_gym.support.jit import Record, count_bits, inline

_OWN, _OWN_INTACT = SPARE, SPARE + 1  # for each device, its channels
_FEW = 4  # a loop of this fixed length is cheaper than a mispredicted end of a shorter one


@inline
def fused_count(
    stream: Record,
    transmitters: int,
    replicas: int,
    channels: int,
    error_prob: float,
    scratch: Scratch,
    outcomes: Outcomes,
) -> Reception:
    """The paper's slot. It counts the devices that it hears, and does not list them."""
    sent = transmitters * replicas
    if sent >= CERTAIN_JAM * channels:
        return jammed(channels, sent, outcomes)
    for device in range(_FEW):
        scratch[_OWN, device] = 0
    busy = collided = corrupted = 0
    words = words_of(stream)
    for device in range(transmitters):
        own, own_corrupted, words = _pick_channels(words, replicas, channels, error_prob)
        corrupted |= own_corrupted
        collided |= busy & own
        busy |= own
        scratch[_OWN, np.uint32(device)] = own
        if count_bits(collided) == channels:
            break
    set_words(stream, words)
    single = busy & ~collided
    heard = 0
    for device in range(_FEW):
        heard += scratch[_OWN, device] & single & ~corrupted != 0
    for device in range(_FEW, transmitters):
        heard += scratch[_OWN, np.uint32(device)] & single & ~corrupted != 0
    return _reception(channels, single, corrupted, collided, heard, sent, outcomes)


@inline
def fused_in_detail(
    stream: Record, offer: Offer, cancels: bool, scratch: Scratch, outcomes: Outcomes
) -> Reception:
    """With power ramping. It lists the heard in the row HEARD, or else it cancels."""
    owned, intact, channels = scratch[_OWN], scratch[_OWN_INTACT], offer.channels
    sent = offer.transmitters * offer.replicas
    if sent >= CERTAIN_JAM * channels:
        return jammed(channels, sent, outcomes)
    busy = collided = corrupted = devices = 0
    words = words_of(stream)
    while devices < offer.transmitters and count_bits(collided) < channels:
        error_prob = error_prob_of(offer.error_prob, offer.attempts, devices)
        own, own_corrupted, words = _pick_channels(words, offer.replicas, channels, error_prob)
        corrupted |= own_corrupted
        collided |= busy & own
        busy |= own
        owned[np.uint32(devices)], intact[np.uint32(devices)] = own, own & ~own_corrupted
        devices += 1
    set_words(stream, words)
    single, heard = busy & ~collided, 0
    if cancels:
        heard = _peel(owned, intact, devices, single)
    else:
        for device in range(devices):
            scratch[HEARD, np.uint32(heard)] = device
            heard += intact[np.uint32(device)] & single != 0
    return _reception(channels, single, corrupted, collided, heard, sent, outcomes)


@inline
def _pick_channels(
    words: Words, replicas: int, channels: int, error_prob: float
) -> tuple[int, int, Words]:
    """One device's channels, and those among them on which its replica is corrupted."""
    own, corrupted, last = 0, 0, channels - replicas
    while last < channels:
        pick, is_corrupted, words = pick_and_flag(words, last + 1, error_prob)
        channel = 1 << last if own & (1 << pick) else 1 << pick
        own |= channel
        corrupted |= channel & -int(is_corrupted)  # a branch would be mispredicted
        last += 1
    return own, corrupted, words


@inline
def _peel(owned: NDArray[np.int64], intact: NDArray[np.int64], devices: int, single: int) -> int:
    """Each round takes away all devices that are alone somewhere. Returns how many went."""
    waiting = devices
    while single != 0:
        busy = collided = kept = 0
        for device in range(waiting):  # without branches, which would be mispredicted
            own, own_intact = owned[np.uint32(device)], intact[np.uint32(device)]
            stays = int(own_intact & single == 0)
            owned[np.uint32(kept)], intact[np.uint32(kept)] = own, own_intact
            kept += stays
            collided |= busy & own & -stays
            busy |= own & -stays
        single, waiting = (busy & ~collided) * (kept < waiting), kept
    return devices - waiting


@inline
def _reception(
    channels: int,
    single: int,
    corrupted: int,
    collided: int,
    heard: int,
    sent: int,
    outcomes: Outcomes,
) -> Reception:
    """From the sets of single, corrupted and collided channels."""
    for channel in range(min(len(outcomes), channels)):
        alone = (single >> channel & 1) * (DELIVERED + (corrupted >> channel & 1))
        outcomes[channel] = COLLIDED if collided >> channel & 1 else alone
    lost = count_bits(single & corrupted)
    return Reception(count_bits(single), lost, count_bits(collided), heard, sent)
