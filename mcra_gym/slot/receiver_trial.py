"""Calls a receiver as Python, and checks what it returns."""

import traceback
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mcra_gym.slot.receiver import Receiver, ReceiverError, Slot

_TRIAL_SLOTS = 48


def checked_call(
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


@cache
def try_out(receiver: Receiver, cancellation: bool, channels: int, population: int = 0) -> None:
    """Run some slots as Python, which checks more than Numba does, such as a mask's length."""
    first, again = (_trial(receiver, cancellation, channels, population) for _ in range(2))
    if first != again:
        raise ReceiverError(
            f"the receiver {receiver!r} gave different results for one seed: it must take all its "
            "chance from `random`, and keep only `memory` from one slot to the next"
        )


def _trial(receiver: Receiver, cancellation: bool, channels: int, population: int) -> list[bytes]:
    traffic, random = np.random.default_rng(0), np.random.Generator(np.random.SFC64(0))
    values, memory, results = receiver.values(cancellation), np.zeros(receiver.memory), []
    for number in range(_TRIAL_SLOTS):
        replicas = min(1 + number % 3, channels)
        devices = int(traffic.integers(min(2 * channels, 64) // replicas + 2)) * (number > 0)
        numbers = traffic.permutation(population)[:devices] if population else np.arange(devices)
        picks = traffic.random((len(numbers), channels)).argsort(axis=1)[:, :replicas].ravel()
        owners, intact = np.repeat(numbers, replicas), traffic.random(len(picks)) > 0.1
        slot = Slot(channels, population or devices, owners, picks, intact)
        looks, decoded = checked_call(receiver, values, slot, memory, random)
        results.append(looks.tobytes() + decoded.tobytes() + memory.tobytes())
    return results
