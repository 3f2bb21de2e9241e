"""Put arrivals into slots, and fold or compress the slots to a load."""

from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Self

import numpy as np

from mcra_gym.support.checks import InputError, channel_count, real_number
from mcra_gym.traces.messages import option
from mcra_gym.traces.reading import MAX_SLOTS, Integers, Reading

Slotted = tuple[Integers, Integers, int, Reading]  # the fields of a `Trace`


@dataclass(frozen=True)
class Reshaping:
    """A request to bring a log to `load` arrivals per channel and slot."""

    option: str  # "fold_to" or "compress_to"
    load: float
    channels: int

    @classmethod
    def of(cls, fold_to: float | None, compress_to: float | None, channels: int) -> Self | None:
        channels = channel_count(channels)
        if fold_to is not None and compress_to is not None:
            raise InputError(f"give {option('fold_to')} or {option('compress_to')}, not both")
        name, load = ("compress_to", compress_to) if fold_to is None else ("fold_to", fold_to)
        return None if load is None else cls(name, real_number(option(name), load, 1e-9), channels)


def scaled(values: Integers, factor: Fraction) -> Integers:
    """The exact floor of `values * factor`, for values that are not negative."""
    times, over = factor.as_integer_ratio()
    if max(int(values.max(initial=1)) * times, times, over) < 2**63:
        return values * times // over
    return np.fromiter((int(value) * times // over for value in values), np.int64, len(values))


def packet_slots(times: Integers, slot_length: float) -> Integers:
    """The slots of `times` in nanoseconds. Slot 0 starts at the earliest."""
    # Through str, 0.005 means five thousandths and not the nearest binary fraction.
    return scaled(times - times.min(), 1 / (Fraction(str(slot_length)) * 10**9))


def slotted(
    slots: Integers, counts: Integers, reading: Reading, reshaping: Reshaping | None
) -> Slotted:
    """Sum `counts` by slot. The slots start at 0, come in any order and may repeat."""
    duration = int(slots.max()) + 1
    if reshaping is not None:
        period = _period(int(counts.sum()), duration, reshaping)
        fold = reshaping.option == "fold_to"
        slots = slots % period if fold else scaled(slots, Fraction(period, duration))
        duration, reading = period, replace(reading, reshaped="folded" if fold else "compressed")
    order = slots.argsort(kind="stable")  # linear for a log that is in order already
    slots = slots[order]
    starts = np.flatnonzero(np.concatenate([[True], slots[1:] != slots[:-1]]))
    totals = np.add.reduceat(counts[order], starts)
    return slots[starts[totals > 0]], totals[totals > 0], duration, reading


def _period(arrivals: int, duration: int, reshaping: Reshaping) -> int:
    request = f"{option(reshaping.option)} {reshaping.load:g}"
    if not arrivals:
        raise InputError(f"{request} needs arrivals, and every count is 0")
    period = max(1, round(arrivals / (Fraction(reshaping.load) * reshaping.channels)))
    if period > duration:
        raise InputError(
            f"{request} can only raise the load, which on {reshaping.channels} channels is "
            f"{arrivals / (duration * reshaping.channels):.4g} per channel and slot already"
        )
    if period > MAX_SLOTS:
        raise InputError(
            f"{request} leaves {period:,} slots and the limit is {MAX_SLOTS:,}. "
            "Choose a higher load"
        )
    return period
