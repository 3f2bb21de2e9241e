"""What a frame shows."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

FRAMES_PER_SECOND = 10
RECENT_SLOTS = 48


class Member(NamedTuple):
    """A traffic class in one slot. A system without classes has one, without a name."""

    name: str
    backlog: int
    p: float  # as announced
    replicas: int


class Slot(NamedTuple):
    number: int
    outcomes: NDArray[np.int8]  # one for each channel that was open
    members: tuple[Member, ...]
    backoff: int | None = None  # where it is a control

    @property
    def classes(self) -> tuple[Member, ...]:
        return self.members if self.members[0].name else ()
