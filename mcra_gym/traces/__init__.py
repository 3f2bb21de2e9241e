"""Recorded arrival logs. The reader, and pandas with it, loads on first use."""

from pathlib import Path
from typing import TYPE_CHECKING

from mcra_gym.support import lazy
from mcra_gym.traces.reading import DATE_ORDERS, HOLDS, MAX_FILE_BYTES, MAX_SLOTS, UNITS, Reading
from mcra_gym.traces.trace import Trace

if TYPE_CHECKING:
    from mcra_gym.traces.reader import read_trace

EXAMPLE_TRACE = Path(__file__).with_name("example.csv")

__getattr__ = lazy.exports(__name__, {"read_trace": ".reader"})
__all__ = [
    "DATE_ORDERS",
    "EXAMPLE_TRACE",
    "HOLDS",
    "MAX_FILE_BYTES",
    "MAX_SLOTS",
    "UNITS",
    "Reading",
    "Trace",
    "read_trace",
]
