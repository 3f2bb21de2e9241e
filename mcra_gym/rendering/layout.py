"""What the text and the picture share: the look of each outcome, the grid and the scales."""

from collections.abc import Iterable, Sequence
from itertools import count
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mcra_gym.rendering.slots import RECENT_SLOTS, Member, Slot
from mcra_gym.slot.reception import COLLIDED, CORRUPTED, DELIVERED, FIRST_CLASS, IDLE

ABSENT = 4  # a channel that the slot did not have or kept closed, or a slot not yet played


class Look(NamedTuple):
    name: str
    symbol: str
    colour: str


# Okabe and Ito's colour-blind-safe hues, which also differ in lightness.
LOOKS = {
    IDLE: Look("idle", "·", "#E6E9EE"),
    DELIVERED: Look("delivered", "o", "#0072B2"),
    CORRUPTED: Look("corrupted", "~", "#F0C442"),
    COLLIDED: Look("collided", "X", "#D55E00"),
}
# Theirs again, and then Tol's. None is near the yellow and the red of a failure.
CLASS_COLOURS = (
    *("#0072B2", "#009E73", "#CC79A7", "#56B4E9"),
    *("#332288", "#999933", "#882255", "#000000"),
)
CLASS_LOOKS = {
    FIRST_CLASS + place: Look("", str(place + 1), colour)
    for place, colour in enumerate(CLASS_COLOURS)
}
ALL_LOOKS = LOOKS | CLASS_LOOKS
_STACKING_ORDER = (DELIVERED, *CLASS_LOOKS, CORRUPTED, COLLIDED, IDLE, ABSENT)


class Scale(NamedTuple):
    """The values at the top of the charts."""

    backlog: int
    replicas: int


def fitting_scale(slots: Iterable[Slot], max_channels: int) -> Scale:
    """Round numbers, so that the charts seldom rescale from one frame to the next."""
    backlog, replicas = 10, 5
    for slot in slots:
        backlog = max(backlog, sum(each.backlog for each in slot.members))
        replicas = max(replicas, *(each.replicas for each in slot.members))
    return Scale(_round_up(backlog), min(_round_up(replicas), max_channels))


def legend(now: Slot) -> list[Look]:
    """With classes, a delivery has the look of its class."""
    if not now.classes:
        return list(LOOKS.values())
    looks = zip(CLASS_LOOKS.values(), now.classes, strict=False)
    others = [look for outcome, look in LOOKS.items() if outcome != DELIVERED]
    return [*others, *(look._replace(name=member.name) for look, member in looks)]


def played(recent: Iterable[Slot]) -> list[Slot]:
    """Without the entry that marks the start of an episode."""
    return [slot for slot in recent if slot.number > 0]


def outcome_grid(recent: Sequence[Slot], max_channels: int, rows: int) -> NDArray[np.int8]:
    """A column for each slot, oldest first, and a row for each channel.

    With fewer `rows` than channels, a column stacks the shares of the outcomes from the bottom.
    """
    grid = np.full((max_channels, RECENT_SLOTS), ABSENT, np.int8)
    for column, slot in enumerate(played(recent)):
        grid[: len(slot.outcomes), column] = slot.outcomes
    if rows == max_channels:
        return grid
    tops = np.cumsum([(grid == outcome).sum(axis=0) for outcome in _STACKING_ORDER], axis=0)
    heights = (np.arange(rows, 0, -1) - 0.5) * max_channels / rows
    layers = (heights[:, None, None] >= tops).sum(axis=1)
    stacked: NDArray[np.int8] = np.array(_STACKING_ORDER, np.int8)[layers]
    return stacked


def grid_title(now: Slot, max_channels: int, rows: int) -> str:
    title = f"{max_channels:,} channel{'s' * (max_channels > 1)}"
    if 0 < len(now.outcomes) < max_channels:
        title = f"{len(now.outcomes):,} of {title}"
    if rows < max_channels:
        title += ", as shares"
    return title if now.backoff is None else f"{title}, backoff up to {now.backoff:,}"


def latest(recent: Sequence[Slot]) -> Slot:
    """The newest slot, or a blank one before the first reset."""
    return recent[-1] if recent else Slot(0, np.empty(0, np.int8), (Member("", 0, 1.0, 1),))


def _round_up(value: int) -> int:
    steps = (digit * 10**power for power in count() for digit in (1, 2, 5))
    return int(next(step for step in steps if step >= value))
