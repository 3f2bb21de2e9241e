"""The limits of a trace, the options for reading a log, and the account of what was read."""

import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

MAX_FILE_BYTES = 10**9
MAX_SLOTS = 20_000_000
MAX_COUNT = 10**9  # per slot; the total of the longest trace then fits an int64

UNITS = ("s", "ms", "iso", "count", "us", "ns", "min", "h", "days")
HOLDS = ("times", "gaps", "counts", "totals")
DATE_ORDERS = ("dmy", "mdy", "ymd")

Integers = NDArray[np.int64]


@dataclass(frozen=True)
class Options:
    """What the user has said about a log, as `read_trace` describes it."""

    slot_length: float | None = None
    column: str | None = None
    unit: str | None = None
    holds: str | None = None
    pattern: re.Pattern[str] | None = None
    zone: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    date_order: str | None = None
    overnight: bool | None = None
    ragged: bool = False
    sheet: str | None = None

    @property
    def holds_counts(self) -> bool | None:
        """Whether a row is a slot, or None if the user has not said."""
        if self.unit:
            return self.unit == "count"
        return self.holds in ("counts", "totals") if self.holds else None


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
