"""Calls a receiver as Python, and checks what it does."""

import copy
import ctypes
import itertools
import threading
import traceback
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcra_gym.slot.frozen_function import CHANCE_ADVICE
from mcra_gym.slot.receiver import Receiver, ReceiverError, Slot
from mcra_gym.support.generators import GlobalGeneratorError, without_global_generators

_STREAM_BYTES = 5 * 8  # the state of NumPy's SFC64
_TRIAL_SLOTS = 48
_SLOTS_BETWEEN_REPEATS = 16
_NUMBERS_ADVICE = (
    "only the receiver of a scenario with a population, `scenario.receiver`, is shown fixed numbers"
)

_threads = threading.local()


class Outcome(NamedTuple):
    """All that a receiver makes of a slot."""

    looks: NDArray[Any]
    decoded: NDArray[np.bool_]
    memory: NDArray[np.float64]
    stream: bytes

    def content(self) -> bytes:
        return self.looks.tobytes() + self.decoded.tobytes() + self.memory.tobytes() + self.stream


class PythonReceiver:
    """A receiver must be a function of its arguments alone, which Python does not enforce.

    So a second copy repeats some of the slots. It sees another history, and so gives other results
    if the function keeps state outside `memory`, or has chance from elsewhere.
    """

    def __init__(self, receiver: Receiver, cancellation: bool) -> None:
        self._first, self._second = receiver.copy(), receiver.copy()
        self._values = [each.values(cancellation) for each in (self._first, self._second)]
        self._slots = itertools.count()

    def play(self, slot: Slot, memory: NDArray[np.float64], stream: bytes) -> Outcome:
        outcome = _play(self._first, self._values[0], slot, memory, stream)
        if next(self._slots) % _SLOTS_BETWEEN_REPEATS == 0:
            repeated = _play(self._second, self._values[1], slot, memory, stream)
            if repeated.content() != outcome.content():
                raise _not_repeatable(self._first)
        return outcome


@cache
def try_out(receiver: Receiver, cancellation: bool, channels: int) -> None:
    """Run some slots as Python, which checks more than Numba does, such as a mask's length."""
    tried = receiver.copy()
    first, again = (_trial(tried, cancellation, channels) for _ in range(2))
    if first != again:
        raise _not_repeatable(receiver)


def global_generator_refusal(receiver: Receiver) -> ReceiverError:
    return ReceiverError(
        f"the receiver {receiver!r} uses a global generator, such as that of np.random, so one "
        f"seed would give many results: {CHANCE_ADVICE}"
    )


def _not_repeatable(receiver: Receiver) -> ReceiverError:
    return ReceiverError(
        f"the receiver {receiver!r} gave different results for one seed: {CHANCE_ADVICE}, and "
        "keep only `memory` from one slot to the next"
    )


def _trial(receiver: Receiver, cancellation: bool, channels: int) -> list[bytes]:
    population = receiver.population
    traffic, stream = np.random.default_rng(0), _stream_of(np.random.SFC64(0))
    values, memory, results = receiver.values(cancellation), np.zeros(receiver.memory), []
    for number in range(_TRIAL_SLOTS):
        replicas = min(1 + number % 3, channels)
        devices = int(traffic.integers(min(2 * channels, 64) // replicas + 2)) * (number > 0)
        numbers = traffic.permutation(population)[:devices] if population else np.arange(devices)
        picks = traffic.random((len(numbers), channels)).argsort(axis=1)[:, :replicas].ravel()
        owners, intact = np.repeat(numbers, replicas), traffic.random(len(picks)) > 0.1
        slot = Slot(channels, population or devices, owners, picks, intact)
        outcome = _play(receiver, values, slot, memory, stream)
        memory, stream = outcome.memory, outcome.stream
        results.append(outcome.content())
    return results


def _play(
    receiver: Receiver,
    values: dict[str, Any],
    slot: Slot,
    memory: NDArray[np.float64],
    stream: bytes,
) -> Outcome:
    """The function is given copies, so that a call can be repeated."""

    def call() -> Outcome:
        shown, own_memory = Slot._make(map(copy.copy, slot)), memory.copy()
        random = _generator_at(stream)
        looks, decoded = _checked_call(receiver, values, shown, own_memory, random)
        return Outcome(looks, decoded, own_memory, _stream_of(random.bit_generator))

    try:
        return without_global_generators(call)
    except GlobalGeneratorError:
        raise global_generator_refusal(receiver) from None


def _generator_at(stream: bytes) -> np.random.Generator:
    """Each thread reuses one generator, since making one costs as much as a slot."""
    if not hasattr(_threads, "random"):
        _threads.random = np.random.Generator(np.random.SFC64())
    random: np.random.Generator = _threads.random
    ctypes.memmove(random.bit_generator.ctypes.state_address, stream, _STREAM_BYTES)
    return random


def _stream_of(bits: np.random.BitGenerator) -> bytes:
    return ctypes.string_at(bits.ctypes.state_address, _STREAM_BYTES)


def _checked_call(
    receiver: Receiver,
    values: dict[str, Any],
    slot: Slot,
    memory: NDArray[np.float64],
    random: np.random.Generator,
) -> tuple[NDArray[Any], NDArray[np.bool_]]:
    """How each channel looks and which replicas were decoded, or an error that names the cause."""
    replicas = len(slot.channel)

    def refusal(problem: str) -> ReceiverError:
        return ReceiverError(
            f"in a slot of {replicas:,} replicas on {slot.channels:,} channels, "
            f"the receiver {receiver!r} {problem}"
        )

    try:
        result = receiver.function(slot, memory, random, **values)
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        place = frames[min(1, len(frames) - 1)]
        cause = f"{type(error).__name__} ({place.filename}, line {place.lineno}): {error}"
        if isinstance(error, IndexError) and not receiver.memory and "size 0" in str(error):
            cause += ". Its memory is empty, unless mcra_gym.receiver(memory=...) gives a size"
        elif isinstance(error, IndexError) and "slot.device" in (place.line or ""):
            cause += f". Here slot.device is below {slot.devices}: {_NUMBERS_ADVICE}"
        raise refusal(f"raised {cause}") from error
    try:
        if not isinstance(result, tuple | list):
            raise TypeError
        looks, decoded = map(np.asarray, result)
    except (TypeError, ValueError):
        raise refusal(f"must return two arrays (looks, decoded), got {result!r:.200}") from None
    if looks.shape != (slot.channels,):
        raise refusal(f"must first return one number a channel, got the shape {looks.shape}")
    if decoded.shape != (replicas,):
        raise refusal(f"must second return one bool a replica, got the shape {decoded.shape}")
    is_whole = looks.dtype.kind in "biu" or (
        looks.dtype.kind == "f" and np.isfinite(looks).all() and not (looks % 1).any()
    )
    if not is_whole or looks.min() < 0:
        raise refusal(f"must give each channel 0 (idle), 1 (single) or more, got {looks!r:.200}")
    if replicas and decoded.dtype != bool:
        raise refusal(f"must say by True or False what it decoded, got {decoded.dtype} values")
    return looks, decoded
