"""Tell a column's unit and what it holds, or name the option that must settle them."""

import re

import numpy as np
from numpy.typing import NDArray

from mcra_gym.traces.columns import (
    COUNT_NAME,
    GAP_WORDS,
    TIME_WORDS,
    TOTAL_WORDS,
    UNITS,
    Column,
    mentions,
    named_unit,
    role,
)
from mcra_gym.traces.messages import RowError, option, quoted, refuse_or_warn
from mcra_gym.traces.reading import Integers
from mcra_gym.traces.table import Table

HOLDS = ("times", "gaps", "counts", "totals")

_POSSIBLE_GAP_WORDS = (
    r"(time)?(delta|diff)\w*|dt|δ ?t|intervals?|spacing|period|wait\w*|pause|delay"
)


def choose_unit(column: Column, holds_counts: bool | None) -> str:
    name, values, fields = column.name, column.values, [*column.fields.values()]
    unit, hint = column.suffix or named_unit(name), f"one of {', '.join(UNITS)}"
    if column.form == "clock" and not column.dates and re.fullmatch(r"\d+:\d\d", fields[0]):
        unit, hint = None, "iso if these are hours and minutes"
    elif column.form in ("datetime", "clock", "date"):
        return "iso"
    elif holds_counts or (holds_counts is None and role(name) == "count"):
        return "count"
    elif unit in UNITS or not len(values):
        return unit if unit in UNITS else "s"
    elif holds_counts is None and mentions(name, TOTAL_WORDS) and mentions(name, COUNT_NAME):
        return "count"
    elif unit is None and column.epoch_unit:
        return column.epoch_unit
    elif unit is None and np.any(values % 1) and np.median(values) < 5e8:
        if unit := _seconds_or_days(column):
            return unit
        hint = "days if a spreadsheet wrote these as dates, or to s"
    line = next(iter(column.by_line or column.fields))
    problem = f"cannot tell the unit of {quoted(column.fields[line])} in {column}"
    raise RowError(line, f"{problem}. Set {option('unit')} to {hint}", column.row_name)


def _seconds_or_days(column: Column) -> str | None:
    """The unit of small numbers with fractions, or None if both fit.

    A spreadsheet's dates are days from 1900, and its clock times are fractions of a day.
    """
    values = column.values
    places = max(len(re.split("[.,]", column.fields[line])[-1]) for line in column.by_line)
    may_be_dates = 30_000 < values.min() <= values.max() < 60_000  # the years 1982 to 2064
    # Seconds with many decimals would not come to whole seconds when taken for days. Round
    # numbers such as 0.250000000 would, so they show nothing.
    fits_days = 7 < places < 18 and _are_whole(values * 86_400) and not _are_whole(values * 10**6)
    if may_be_dates and (mentions(column.name, "date|datetime") or fits_days):
        return "days"
    return None if (may_be_dates and places > 3) or (fits_days and values.max() < 1) else "s"


def _are_whole(values: NDArray[np.float64]) -> bool:
    return bool(np.all(abs(values - values.round()) < 1e-3))


def times_or_gaps(column: Column) -> str:
    if column.has_timestamps or column.epoch_unit or not column.by_line or column.values.min() < 0:
        return "times"
    values, name = column.values, column.name
    steps = np.diff(values)
    keeps_rising = column.is_rising and np.count_nonzero(steps) >= 7  # too long for random gaps
    if mentions(name, GAP_WORDS) and not keeps_rising:
        return "gaps"
    is_unsorted = len(steps) >= 7 and 0.2 < np.mean(steps < 0) < 0.8
    named = mentions(name, GAP_WORDS) or (mentions(name, _POSSIBLE_GAP_WORDS) and not keeps_rising)
    if named or (is_unsorted and not mentions(name, TIME_WORDS)):
        # Most gaps are short beside the longest, while shuffled times spread evenly.
        is_skewed = bool(np.median(values) < 0.35 * values.max())
        problem = f"{column} may hold gaps. Set {option('holds')} to gaps or times"
        refuse_or_warn(problem, "times", refuse=named or is_skewed)
    return "times"


def check_rows_are_packets(table: Table, times: Column) -> None:
    """Warn of taking rows for packets if they are evenly timed and may carry a count."""
    if len(times.values) > 3 and times.is_rising and times.is_evenly_spaced:
        for other in table.columns:
            is_whole = other.form == "number" and all(map(str.isdecimal, other.fields.values()))
            is_label = other is times or mentions(other.name, "id|device|node|sensor|channel")
            if is_whole and not is_label and np.any(np.diff(other.values) < 0):
                problem = (
                    f"the times are evenly spaced, so {other} may hold counts. "
                    f"Choose with {option('column')}"
                )
                refuse_or_warn(problem, "a row per packet", refuse=False)


def check_rows_are_slots(table: Table, counts: Column, refuse: bool) -> None:
    """Object to taking rows for consecutive slots if another column says that they are not."""
    for other in table.columns:
        is_axis = other.is_rising and mentions(other.name, f"{TIME_WORDS}|bin|frame")
        is_axis |= other.has_timestamps or bool(table.header and other.is_row_numbers)
        if other is not counts and is_axis and not other.is_evenly_spaced:
            problem = (
                f"{other} moves unevenly, so {counts} may be a frame counter or lack slots. Set "
                f"{option('column')} to {other.label} if a row is a packet, call it 'slot' if it "
                f"numbers the slots, or set {option('holds')} to counts for consecutive slots"
            )
            refuse_or_warn(problem, "consecutive slots", refuse)


def check_not_totals(column: Column, counts: Integers, refuse: bool) -> None:
    """Object to counts, in the order of their slots, that may be a running total."""
    steps = np.diff(counts)
    rises, falls = int(np.sum(steps > 0)), int(np.sum(steps < 0))  # a counter falls when it wraps
    if rises >= max(2, 8 * falls) and not mentions(column.name, "new|per"):
        refuse = (refuse and len(counts) > 3) or mentions(column.name, TOTAL_WORDS)
        problem = f"{column} keeps rising, as a running total or a frame counter does"
        refuse_or_warn(f"{problem}. Set {option('holds')} to totals or counts", "counts", refuse)
