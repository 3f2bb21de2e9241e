"""Recorded arrival logs."""

from pathlib import Path

from mcra_gym.traces.columns import UNITS
from mcra_gym.traces.datetimes import DATE_ORDERS
from mcra_gym.traces.detection import HOLDS
from mcra_gym.traces.files import MAX_FILE_BYTES
from mcra_gym.traces.reader import read_trace
from mcra_gym.traces.reading import MAX_SLOTS, Reading
from mcra_gym.traces.trace import Trace

EXAMPLE_TRACE = Path(__file__).with_name("example.csv")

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
