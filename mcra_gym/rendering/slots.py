"""What a frame shows."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

FRAMES_PER_SECOND = 10
RECENT_SLOTS = 48


class Member(NamedTuple):
    """A traffic class in one slot."""

    name: str
    backlog: int
    p: float
    replicas: int


class Slot(NamedTuple):
    number: int
    outcomes: NDArray[np.int8]  # one for each channel that was open
    backlog: int
    p: float  # as announced
    replicas: int
    backoff: int | None = None  # where it is a control
    classes: tuple[Member, ...] = ()

    @property
    def members(self) -> tuple[Member, ...]:
        return self.classes or (Member("", self.backlog, self.p, self.replicas),)
