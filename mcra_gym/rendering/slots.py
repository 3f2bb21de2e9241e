"""What a frame shows."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

FRAMES_PER_SECOND = 10
RECENT_SLOTS = 48


class Slot(NamedTuple):
    number: int
    outcomes: NDArray[np.int8]  # one for each channel that was open
    backlog: int
    p: float  # as announced
    replicas: int
    backoff: int | None = None  # where it is a control
