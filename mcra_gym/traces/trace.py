"""Recorded arrivals, slot by slot."""

import hashlib
from dataclasses import asdict, dataclass, fields
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from mcra_gym.support.checks import InputError, channel_count, whole_number
from mcra_gym.traces.reading import MAX_COUNT, MAX_SLOTS, Integers, Reading
from mcra_gym.traces.slotting import Reshaping


@dataclass(frozen=True, eq=False, repr=False)
class Trace:
    """`counts[i]` packets arrive in slot `slots[i]`, and none in the rest of `duration` slots."""

    slots: Integers
    counts: Integers
    duration: int
    reading: Reading | None = None

    def __post_init__(self) -> None:
        duration = whole_number("the number of slots in a trace", self.duration, 1, MAX_SLOTS)
        slots = _whole_numbers("slots", self.slots, 0, duration - 1)
        counts = _whole_numbers("counts", self.counts, 1, MAX_COUNT)
        if len(slots) != len(counts):
            raise InputError(f"a trace has {len(slots):,} slots but {len(counts):,} counts")
        if np.any(slots[1:] <= slots[:-1]):
            raise InputError("the slots of a trace must be sorted and distinct")
        for name, value in (("slots", slots), ("counts", counts), ("duration", duration)):
            object.__setattr__(self, name, value)

    @classmethod
    def from_counts(cls, counts: ArrayLike) -> Self:
        """The trace in which `counts[t]` packets arrive in slot `t`."""
        per_slot = _whole_numbers("counts", counts, 0, MAX_COUNT)
        slots = np.flatnonzero(per_slot)
        return cls(slots, per_slot[slots], len(per_slot))

    @classmethod
    def from_times(
        cls,
        times: Any,
        slot_length: float,
        *,
        unit: str | None = None,
        fold_to: float | None = None,
        compress_to: float | None = None,
        channels: int = 10,
    ) -> "Trace":
        """The trace with a packet at each of `times`: numbers, datetimes or timedeltas.

        Numbers are seconds, unless `unit`, a Series' name or the size of an epoch time differs.
        """
        from mcra_gym.traces.arrivals import read_times  # which imports pandas

        reshaping = Reshaping.of(fold_to, compress_to, channels)
        return cls(*read_times(times, slot_length, unit, reshaping))

    @property
    def arrivals(self) -> int:
        return int(self.counts.sum())

    def summary(self, channels: int) -> dict[str, Any]:
        """What was read, the slots, and the load per channel and slot, as JSON values."""
        read = asdict(self.reading) if self.reading else {f.name: None for f in fields(Reading)}
        load = self.arrivals / (self.duration * channel_count(channels))
        return read | {"arrivals": self.arrivals, "duration": self.duration, "load": load}

    def digest(self) -> str:
        """A SHA-256 of the content, the same on every platform."""
        content = hashlib.sha256()
        for part in (np.array([self.duration]), self.slots, self.counts):
            content.update(part.astype("<i8", copy=False).data)
        return content.hexdigest()

    def __eq__(self, other: object) -> bool:
        return self.digest() == other.digest() if isinstance(other, Trace) else NotImplemented

    def __hash__(self) -> int:
        return int(self.digest()[:15], 16)

    def __reduce__(self) -> tuple[type[Self], tuple[Any, ...]]:
        # Unpickled arrays are writable, so a copy goes through the constructor.
        return type(self), (self.slots, self.counts, self.duration, self.reading)

    def __repr__(self) -> str:
        read = f", {self.reading}" if self.reading else ""
        return f"Trace(arrivals={self.arrivals}, duration={self.duration}{read})"


def _whole_numbers(name: str, values: ArrayLike, low: int, high: int) -> Integers:
    """Return a read-only int64 copy of `values`, each from `low` to `high`, or raise."""
    rule = f"the {name} of a trace must be a flat sequence of whole numbers from {low} to {high:,}"
    try:
        given = np.asarray(values)
    except ValueError as error:
        raise InputError(rule) from error
    if given.ndim != 1 or given.dtype.kind not in "iuf":
        raise InputError(f"{rule}, got {given.dtype.name} values of shape {given.shape}")
    valid = (given >= low) & (given <= high)
    if given.dtype.kind == "f":
        valid &= given == np.floor(given)
    if not valid.all():
        index = int(valid.argmin())
        raise InputError(f"{rule}, got {given[index]} at index {index}")
    copy = given.astype(np.int64)
    copy.flags.writeable = False
    return copy
