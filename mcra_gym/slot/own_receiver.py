"""How a kernel calls a receiver that is written as a function.

It holds only the function's address, so no cached kernel depends on a user's code. The two talk
through the scratch, whose rows are named here.
"""

import threading
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir  # type: ignore[import-untyped]
from numpy.typing import NDArray

from mcra_gym.slot.placing import Offer, Placement
from mcra_gym.slot.reception import COLLIDED, CORRUPTED, DELIVERED, IDLE, Outcomes, Reception
from mcra_gym.slot.scratch import (
    HEARD,
    REPLICAS,
    SPARE,
    Scratch,
    channel_of,
    device_of,
    is_intact,
)
from mcra_gym.support.jit import Record, inline, kernel, record_type

RECEIVING = record_type(
    jams_at="f8",  # replicas per channel from which nothing is decoded
    compiled="i8",  # the address of the function's machine code, or 0
    interpreted="i8",  # the address of a callback that runs it as Python
    memory_size="i8",
    population="i8",  # or 0
    has_function="?",
    cancellation="?",
    lists_heard="?",  # whether the caller needs the row HEARD, and not only its length
)

HEADER, DEVICE, CHANNEL, INTACT, LOOKS, DECODED = range(SPARE, SPARE + 6)
MEMORY = HEARD  # the function works on a copy here, so that a failed call can be repeated
# Entries of the header. From STREAM on lies the state of NumPy's SFC64, which has five words.
CHANNELS, DEVICES, PLACED, MEMORY_SIZE, IS_TOO_CROWDED, STREAM = range(6)

Memory = NDArray[np.float64]

FAILURE = "mcra_gym_receiver_failure"  # the attribute of a thread that holds what a callback caught


class LaneReceiver(NamedTuple):
    """A receiver, with what it keeps for one lane."""

    kind: Record  # of type RECEIVING
    stream: Record
    memory: Memory  # perhaps longer than the receiver needs


class _CallbackError(Exception):
    """A kernel can raise only a class that it knows. Making this one raises the real error."""

    def __init__(self) -> None:
        raise vars(threading.current_thread()).pop(FAILURE)


def _call_address(context: Any, address: Any, scratch: Any, width: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        word = ir.IntType(64)
        function = builder.inttoptr(values[0], ir.FunctionType(word, [word, word]).as_pointer())
        return builder.call(function, values[1:])

    return numba.int64(numba.int64, numba.int64, numba.int64), generate


_call = numba.extending.intrinsic(_call_address)


@inline
def _succeeds(address: int, scratch: Scratch) -> bool:
    return bool(_call(address, np.int64(scratch.ctypes.data), scratch.shape[1]) == 1)


@kernel
def receive_by_function(
    placement: Placement, offer: Offer, receiver: LaneReceiver, scratch: Scratch, outcomes: Outcomes
) -> Reception:
    """Where the machine code fails, Python repeats the call, and so finds the cause."""
    receiving, stream = receiver.kind, receiver.stream
    memory = receiver.memory[: receiving.memory_size]
    address = receiving.compiled or receiving.interpreted
    while True:
        _hand_over(placement.placed, offer, stream, memory, scratch)
        if receiving.population > 0:
            _number_devices(placement.placed, offer, receiving.population, scratch)
        if _succeeds(address, scratch):
            break
        if address == receiving.interpreted:
            raise _CallbackError
        address = receiving.interpreted
    _take_back(stream, memory, scratch)
    return _count(placement, offer.channels, scratch, outcomes)


@kernel
def refuse_crowd(receiving: Record, scratch: Scratch, replicas: int) -> None:
    """The callback words the error, since only it knows the receiver's name."""
    scratch[HEADER, IS_TOO_CROWDED], scratch[HEADER, PLACED] = 1, replicas
    if not _succeeds(receiving.interpreted, scratch):
        raise _CallbackError


@inline
def _hand_over(placed: int, offer: Offer, stream: Record, memory: Memory, scratch: Scratch) -> None:
    header = scratch[HEADER]
    header[CHANNELS], header[DEVICES], header[PLACED] = offer.channels, offer.transmitters, placed
    header[MEMORY_SIZE], header[IS_TOO_CROWDED] = len(memory), 0
    header[STREAM], header[STREAM + 1] = np.int64(stream.a), np.int64(stream.b)
    header[STREAM + 2], header[STREAM + 3] = np.int64(stream.c), np.int64(stream.counter)
    header[STREAM + 4] = 0
    for entry in range(len(memory)):
        scratch[MEMORY, entry] = np.float64(memory[entry]).view(np.int64)
    for position in range(placed):
        replica = scratch[REPLICAS, position]
        scratch[DEVICE, position] = device_of(replica)
        scratch[CHANNEL, position] = channel_of(replica)
        scratch[INTACT, position] = is_intact(replica)


@inline
def _number_devices(placed: int, offer: Offer, population: int, scratch: Scratch) -> None:
    """Show each device by its fixed number, and not by its place among the transmitters."""
    scratch[HEADER, DEVICES] = population
    for position in range(placed):
        scratch[DEVICE, position] = offer.numbers[scratch[DEVICE, position]]


@inline
def _take_back(stream: Record, memory: Memory, scratch: Scratch) -> None:
    header = scratch[HEADER]
    stream.a, stream.b = np.uint64(header[STREAM]), np.uint64(header[STREAM + 1])
    stream.c, stream.counter = np.uint64(header[STREAM + 2]), np.uint64(header[STREAM + 3])
    for entry in range(len(memory)):
        memory[entry] = np.int64(scratch[MEMORY, entry]).view(np.float64)


@inline
def _count(placement: Placement, channels: int, scratch: Scratch, outcomes: Outcomes) -> Reception:
    has_decoded = scratch[CHANNEL]  # by channel, now that the function is done with that row
    for channel in range(channels):
        has_decoded[channel] = 0
    heard, last_heard = 0, -1
    for position in range(placement.placed):
        replica, is_decoded = scratch[REPLICAS, position], scratch[DECODED, position]
        has_decoded[channel_of(replica)] |= is_decoded
        scratch[HEARD, heard] = device_of(replica)
        heard += is_decoded & (device_of(replica) != last_heard)
        last_heard += is_decoded * (device_of(replica) - last_heard)
    single = corrupted = collided = 0
    for channel in range(channels):
        look = scratch[LOOKS, channel]
        single += look == 1
        corrupted += (look == 1) & (has_decoded[channel] == 0)
        collided += look > 1
    for channel in range(min(len(outcomes), channels)):
        lost = (IDLE, CORRUPTED, COLLIDED)[scratch[LOOKS, channel]]
        outcomes[channel] = DELIVERED if has_decoded[channel] else lost
    return Reception(single, corrupted, collided, heard, placement.replicas_sent)
