"""What a base station tells its devices, and the checks on its way from a controller."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, NoReturn, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mcra_gym.scenario.classes import MAX_CLASSES, ByClass
from mcra_gym.scenario.options import USUAL_CONTROLS, PublicOptions
from mcra_gym.scenario.replica_laws import law_table
from mcra_gym.support.checks import InputError
from mcra_gym.support.jit import Record, inline, record_type

Array = NDArray[np.float64]
Queue = NDArray[np.void]  # a lane's announcements under way, one for each slot of its delay

NO_LAW = -1
UNLIMITED = 2**30  # as channels or a backoff: as much as the scenario allows

_ROUNDING = 1e-6  # what float32 arithmetic may add to a value on the edge of its range


class Announcement(NamedTuple):
    """What a controller returns. Each field is one number, or an array with one entry a lane.

    A field that is not among the scenario's `controls` has no effect.

    Attributes:
        p: the chance that a device transmits.
        replicas: K, cut to the open channels. It may be a law: a dict from each K to its chance.
        channels: devices use only the first so many. By default all are open.
        backoff: the upper end of the backoff of the devices that fail from now on. It lies within
            the scenario's `backoff`, and is by default its upper end.

    Examples:
        >>> mcra_gym.Announcement(replicas=2, channels=6).p
        1.0
    """

    p: Any = 1.0
    replicas: Any = 1
    channels: Any = None
    backoff: Any = None


class Control(NamedTuple):
    """One lane's announcement, as kernels pass it."""

    p: float
    replicas: int  # under a law of K, its mean, rounded
    channels: int
    backoff: int
    law: int  # a row of the simulator's table of laws, or NO_LAW


CONTROL = record_type(p="f8", replicas="i4", channels="i4", backoff="i4", law="i4")

# How a class's `Control` is written in a row of numbers: the place of each field, or −1 if it has
# none. Each class's layout also has the range of every number of the row.
LAYOUT = record_type(
    **dict.fromkeys(Control._fields, "i8"),
    **dict.fromkeys(["lowest", "highest"], f"({MAX_CLASSES * len(Control._fields)},)f8"),
)

ClassLimits = tuple[str, tuple[str, ...], tuple[int, int] | None]  # a name, controls and a backoff


class Entry(NamedTuple):
    """One number of an action."""

    member: str  # its class, or "" without classes
    control: str
    low: int
    high: int


class Limits(NamedTuple):
    """Which fields are announced, in the order of an action's numbers, and how far they go."""

    max_channels: int
    controls: tuple[str, ...] = USUAL_CONTROLS
    backoff: tuple[int, int] | None = None  # only if it is a control
    classes: tuple[ClassLimits, ...] = ()  # in the place of the two before

    @classmethod
    def of(cls, system: PublicOptions) -> Self:
        if classes := getattr(system, "classes", None):
            own = tuple((name, *cls.for_all(each)[1:3]) for name, each in classes.items())
            return cls(system.max_channels, (), None, own)
        return cls.for_all(system)

    @classmethod
    def for_all(cls, system: PublicOptions) -> Self:
        """Those of one announcement for all devices."""
        backoff = system.backoff if "backoff" in system.controls else None
        return cls(system.max_channels, system.controls, backoff)

    @property
    def members(self) -> dict[str, "Limits"]:
        """Those of each class. A system without classes is one class, without a name."""
        named = {name: Limits(self.max_channels, *own) for name, *own in self.classes}  # type: ignore[arg-type]
        return named or {"": self}

    @property
    def ranges(self) -> dict[str, tuple[int, int]]:
        ranges = {"p": (0, 1), "backoff": self.backoff or (0, 0)}
        return {name: ranges.get(name, (1, self.max_channels)) for name in self.controls}

    @property
    def columns(self) -> list[Entry]:
        """Each class's controls in turn."""
        return [
            Entry(member, name, *ends)
            for member, limits in self.members.items()
            for name, ends in limits.ranges.items()
        ]

    def layout(self, has_law: bool = False, is_checked: bool = True) -> NDArray[np.void]:
        """One for each class, in a row with the `columns` and then perhaps each class's law."""
        places = [column[:2] for column in self.columns]
        places += [(member, "law") for member in self.members] * has_law
        layouts = np.zeros(len(self.members), LAYOUT)
        for layout, member in zip(layouts, self.members, strict=True):
            for name in Control._fields:
                layout[name] = places.index((member, name)) if (member, name) in places else -1
        layouts["lowest"], layouts["highest"] = -math.inf, math.inf
        for place, column in enumerate(self.columns if is_checked else ()):
            layouts["lowest"][:, place] = column.low - _ROUNDING
            layouts["highest"][:, place] = column.high * (1 + _ROUNDING)
        return layouts

    def write(self, returned: Any, rows: Array) -> list[Array | None]:
        """Put what a controller returned in each lane's row.

        Returns for each class the chances [lane, K] of its law, if it has one.
        """
        if not (self.classes or isinstance(returned, Mapping)):
            return [self._write_own(as_announcement(returned), rows)]
        laws, first = [], 0
        for limits, own in zip(self.members.values(), self._by_class(returned), strict=True):
            laws.append(limits._write_own(as_announcement(own), rows[:, first:]))
            first += len(limits.controls)
        return laws

    def _by_class(self, returned: Any) -> list[Any]:
        if not isinstance(returned, Mapping):
            return [returned] * len(self.classes)
        controls = ByClass({name: own for name, own, _ in self.classes})
        for name in returned or [""]:
            controls[name]  # which refuses a wrong name
        if missing := [name for name, own in controls.items() if own and name not in returned]:
            raise InputError(f"act(view) returned no announcement for the class {missing[0]!r}")
        return [returned.get(name, Announcement()) for name in controls]

    def _write_own(self, announcement: Announcement, rows: Array) -> Array | None:
        chances, lanes = None, len(rows)
        for place, name in enumerate(self.controls):
            value = getattr(announcement, name)
            if value is None and name not in USUAL_CONTROLS:
                value = self.ranges[name][1]
            elif name == "replicas" and isinstance(value, Mapping):
                chances = law_table(value, self.max_channels, lanes)
                value = chances @ np.arange(chances.shape[1])
            rows[:, place] = _per_lane(name, value, lanes)
        return chances

    def refuse(self, numbers: Sequence[float] | Array) -> NoReturn:
        """For a row that does not fit the layout."""
        layout = self.layout()[0]
        for place, (member, name, low, high) in enumerate(self.columns):
            if not layout["lowest"][place] <= numbers[place] <= layout["highest"][place]:
                label = "replicas (K)" if name == "replicas" else name
                label += f" of the class {member!r}" * bool(member)
                allowed = "in [0, 1]" if name == "p" else f"from {low} to {high}"
                raise InputError(f"{label} must be {allowed}, got {numbers[place]:.8g}")
        raise AssertionError(f"{numbers} is in range")


def class_limits(stored: Sequence[Sequence[Any]]) -> tuple[ClassLimits, ...]:
    """`Limits.classes`, from the lists that JSON makes of it."""
    return tuple((name, tuple(own), backoff and tuple(backoff)) for name, own, backoff in stored)


def check_classes(trained: tuple[ClassLimits, ...], system: PublicOptions) -> None:
    """Refuse a system whose classes are not those that a policy was trained with, if it was."""

    def in_words(classes: tuple[ClassLimits, ...]) -> str:
        words = [
            f"{name!r} with the controls {own}" + f" and backoff {backoff}" * bool(backoff)
            for name, own, backoff in classes
        ]
        return ", then ".join(words) or "none"

    if trained and trained != (found := Limits.of(system).classes):
        raise InputError(
            f"this policy was trained with the classes {in_words(trained)}, and this system has "
            f"{in_words(found)}"
        )


def as_announcement(returned: Any) -> Announcement:
    """What a controller's `act` returned."""
    if isinstance(returned, Announcement):
        return returned
    if not isinstance(returned, tuple | list) or len(returned) != 2:
        raise InputError(
            f"act(view) must return the pair (p, K) or an Announcement, got {returned!r}"
        )
    return Announcement(*returned)


def shortest_form(announcement: Announcement) -> tuple[Any, ...]:
    """The pair (p, K), unless more is announced."""
    is_pair = announcement.channels is None and announcement.backoff is None
    return announcement[:2] if is_pair else announcement


def rungs(low: int, high: int, parts: int = 5) -> list[int]:
    """Whole numbers that are worth telling apart. Each adds one of `parts` of the last, or 1."""
    numbers = [low]
    while numbers[-1] < high:
        numbers.append(min(numbers[-1] + max(numbers[-1] // parts, 1), high))
    return numbers


def _per_lane(name: str, values: ArrayLike, lanes: int) -> Array:
    try:
        array = np.asarray(values, np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers, got {values!r}") from None
    if array.ndim > 0 and array.shape != (lanes,):
        raise InputError(
            f"{name} must be one number or have shape ({lanes},), got shape {array.shape}"
        )
    return array


@inline
def fits(layout: Record, numbers: Array) -> bool:
    """Whether each number is in range. NaN is not."""
    for place in range(len(numbers)):
        if not layout.lowest[place] <= numbers[place] <= layout.highest[place]:
            return False
    return True


@inline
def first_misfit(layout: Record, rows: Array) -> int:
    """The first lane whose row does not fit, or −1. Columns are quicker to check than rows."""
    misfits = 0
    for place in range(rows.shape[1]):
        lowest, highest = layout.lowest[place], layout.highest[place]
        for lane in range(len(rows)):
            misfits += not (lowest <= rows[lane, place]) & (rows[lane, place] <= highest)
    for lane in range(len(rows) if misfits else 0):
        if not fits(layout, rows[lane]):
            return lane
    return -1


@inline
def number_at(numbers: Array, place: int, otherwise: float) -> float:
    return float(numbers[np.uint64(place)]) if place >= 0 else otherwise


@inline
def count_at(numbers: Array, place: int, otherwise: int) -> int:
    """Rounded half up."""
    return int(numbers[np.uint64(place)] + 0.5) if place >= 0 else otherwise


@inline
def law_in(layout: Record, numbers: Array) -> int:
    return int(numbers[np.uint64(layout.law)]) if layout.law >= 0 else NO_LAW


@inline
def literal_control(layout: Record, numbers: Array) -> Control:
    return new_control(
        min(max(number_at(numbers, layout.p, 1.0), 0.0), 1.0),
        count_at(numbers, layout.replicas, 1),
        count_at(numbers, layout.channels, UNLIMITED),
        count_at(numbers, layout.backoff, UNLIMITED),
        law_in(layout, numbers),
    )


@inline
def new_control(p: float, replicas: Any, channels: Any, backoff: Any, law: Any) -> Control:
    """With one type for all whole numbers, a kernel that takes a control compiles once."""
    counts: Any = np.int64(replicas), np.int64(channels), np.int64(backoff), np.int64(law)
    return Control(p, *counts)


@inline
def plain_control(p: float, replicas: int, channels: int) -> Control:
    """With the scenario's backoff, and a common K."""
    return new_control(p, replicas, channels, UNLIMITED, NO_LAW)


@inline
def read_control(record: Record) -> Control:
    return new_control(record.p, record.replicas, record.channels, record.backoff, record.law)


@inline
def write_control(control: Control, record: Record) -> None:
    record.p, record.replicas, record.channels, record.backoff, record.law = control


@inline
def under_way(queue: Queue, coming_slot: int, slots_ahead: int) -> Record:
    """What is announced for the slot that lies so far past the coming one."""
    return queue[(coming_slot + slots_ahead) % len(queue)]
