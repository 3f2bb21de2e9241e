"""The limits of a trace, and the account of what was read to make one."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

MAX_SLOTS = 20_000_000
MAX_COUNT = 10**9  # per slot; the total of the longest trace then fits an int64

Integers = NDArray[np.int64]


@dataclass(frozen=True)
class Reading:
    """What was read to make a trace."""

    column: str
    unit: str
    holds: str  # "times", "gaps", "counts" or "totals"
    arrivals: int
    span: float | None  # seconds in the log; for counts, known only from a slot length
    reshaped: str | None = None  # "folded" or "compressed"

    def __str__(self) -> str:
        span = "" if self.span is None else f" over {self.span:.9g} s"
        after = f", {self.reshaped}" if self.reshaped else ""
        return f"{self.holds} in column {self.column!r} (unit {self.unit}){span}{after}"
