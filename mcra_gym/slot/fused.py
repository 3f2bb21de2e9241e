"""Placing and receiving in one pass, where a set of channels fits one machine word.

This is the fast case of `place` with the collision or the cancelling receiver. Given the same
draws it gives the same slot, which a test holds it to.
"""

import numpy as np
from numpy.typing import NDArray

from mcra_gym.slot.placing import Offer, error_prob_of
from mcra_gym.slot.reception import COLLIDED, DELIVERED, Outcomes, Reception, jammed
from mcra_gym.slot.scratch import CERTAIN_JAM, HEARD, SPARE, WORD, Scratch
from mcra_gym.slot.streams import Words, pick_and_flag, set_words, threshold_of, words_of
from mcra_gym.support.intrinsics import count_bits
from mcra_gym.support.jit import Record, inline, outline

Sets = NDArray[np.int64]  # for each device, a set of channels as the bits of a word

_OWN, _OWN_INTACT = SPARE, SPARE + 1  # for each device, its channels
_LIKELY_JAM = 8  # replicas per channel, from which all collide in four slots out of five, or more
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
    words, threshold = words_of(stream), threshold_of(error_prob)
    for device in range(transmitters):
        own, own_corrupted, words = _pick_channels(words, replicas, channels, threshold)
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
    if sent == 0:
        return _reception(channels, 0, 0, 0, 0, sent, outcomes)
    devices, busy, collided, corrupted = _place(stream, offer, owned, intact)
    single, heard = busy & ~collided, 0
    if cancels:
        heard = _peel(owned, intact, devices, single)
    else:
        for device in range(devices):
            scratch[HEARD, np.uint32(heard)] = device
            heard += intact[np.uint32(device)] & single != 0
    return _reception(channels, single, corrupted, collided, heard, sent, outcomes)


@outline
def _place(stream: Record, offer: Offer, owned: Sets, intact: Sets) -> tuple[int, int, int, int]:
    """The usual K are spelled out, so that the compiler unrolls the loop over the replicas."""
    if offer.replicas == 2:
        return _place_each(stream, offer, 2, owned, intact)
    if offer.replicas == 3:
        return _place_each(stream, offer, 3, owned, intact)
    return _place_each(stream, offer, offer.replicas, owned, intact)


@inline
def _place_each(
    stream: Record, offer: Offer, replicas: int, owned: Sets, intact: Sets
) -> tuple[int, int, int, int]:
    """Fills `owned` and `intact`, and stops early once every channel has collided.

    Returns the number of devices placed, and the busy, collided and corrupted channels.
    """
    channels = offer.channels
    is_crowded = offer.transmitters * replicas >= _LIKELY_JAM * channels
    if is_crowded and _draws_a_jam(stream, offer.transmitters, replicas, channels):
        every_channel = ~(-2 << channels - 1)
        return 0, every_channel, every_channel, 0
    busy = collided = corrupted = devices = 0
    words, threshold = words_of(stream), threshold_of(offer.error_prob)
    while devices < offer.transmitters and count_bits(collided) < channels:
        if offer.ramps_power:
            threshold = threshold_of(error_prob_of(offer, devices))
        own, own_corrupted, words = _pick_channels(words, replicas, channels, threshold)
        corrupted |= own_corrupted
        collided |= busy & own
        busy |= own
        owned[np.uint64(devices)], intact[np.uint64(devices)] = own, own & ~own_corrupted
        devices += 1
    set_words(stream, words)
    return devices, busy, collided, corrupted


@inline
def _draws_a_jam(stream: Record, transmitters: int, replicas: int, channels: int) -> bool:
    """Whether every channel collides, which is quicker to learn than who is where.

    If not, the stream stays as it was, so that the same draws can be placed in full.
    """
    busy = collided = 0
    words = words_of(stream)
    for _ in range(transmitters):
        own, _, words = _pick_channels(words, replicas, channels, threshold_of(0.0))
        collided |= busy & own
        busy |= own
        if count_bits(collided) == channels:
            set_words(stream, words)
            return True
    return False


@inline
def _pick_channels(
    words: Words, replicas: int, channels: int, threshold: np.uint64
) -> tuple[int, int, Words]:
    """One device's channels, and those among them on which its replica is corrupted."""
    own, corrupted, left = 0, 0, replicas
    while left > 0:
        last = channels - left
        pick, is_corrupted, words = pick_and_flag(words, last + 1, threshold)
        picked = 1 << (pick & WORD - 1)  # the mask changes nothing, but saves an instruction
        channel = 1 << last if own & picked else picked
        own |= channel
        corrupted |= channel & -int(is_corrupted)  # a branch would be mispredicted
        left -= 1
    return own, corrupted, words


@inline
def _peel(owned: Sets, intact: Sets, devices: int, single: int) -> int:
    """Each round takes away all devices that are alone somewhere. Returns how many went."""
    waiting = devices
    while single != 0:
        busy = collided = kept = 0
        for device in range(waiting):  # without branches, which would be mispredicted
            own, own_intact = owned[np.uint64(device)], intact[np.uint64(device)]
            owned[np.uint64(kept)], intact[np.uint64(kept)] = own, own_intact
            staying = own if own_intact & single == 0 else 0
            kept += staying != 0
            collided |= busy & staying
            busy |= staying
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
