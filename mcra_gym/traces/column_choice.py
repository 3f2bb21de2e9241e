"""Choose the column that holds the arrivals, or list those that the user may choose from."""

from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from mcra_gym.support.checks import InputError
from mcra_gym.traces.columns import (
    COUNT_NAME,
    COUNT_WORDS,
    GAP_WORDS,
    TIME_WORDS,
    TOTAL_WORDS,
    Column,
    mentions,
    named_unit,
    role,
    same_name,
)
from mcra_gym.traces.datetimes import DATE, ISO_TIME
from mcra_gym.traces.detection import check_rows_are_packets, choose_unit
from mcra_gym.traces.messages import RowError, listed, option, quoted, refuse_or_warn
from mcra_gym.traces.numerals import NANOSECONDS, SECOND
from mcra_gym.traces.table import Table

_FLOAT_ERROR = 1e-6  # of a difference between epoch times, in seconds
_MAX_COMPARED = 50  # columns of times, which are compared in pairs


def choose_column(
    table: Table, column: str | int | None, holds_counts: bool | None, tolerance: float | None
) -> Column:
    """The column to read. `holds_counts` is None unless the user has said.

    Columns of times that agree within `tolerance` seconds need no choice by the user.
    """
    if column is None:
        found = _candidates(table, holds_counts, tolerance)
        problem = "cannot tell which column holds the arrivals"
    else:
        found = _requested(table.columns, str(column))
        problem = f"{'more than one' if found else 'no'} column is called {column!r}"
    if len(found) != 1:
        problem += f". Give {option('column')} a name or number from: {_choices(table, found)}"
        if table.records:  # JSON has no header line to point at
            raise InputError(problem)
        raise RowError(table.header_line or table.sample[0][0], problem, table.row_name)
    (chosen,) = found
    if chosen.form == "clock" and not chosen.dates:
        chosen.dates = _dates_for(chosen, table.columns)
    if column is None and holds_counts is None and role(chosen.name) != "count":
        check_rows_are_packets(table, chosen)
    return chosen


def _requested(columns: list[Column], name: str) -> list[Column]:
    """The columns that `name` may mean: a name, a position from 1, or `date+time`."""
    if (found := _called(columns, name)) or "+" not in name:
        return found
    dates, found = (_called(columns, part) for part in name.split("+", 1))
    if len(dates) != 1 or not found:
        return []
    found[0].dates = dates[0]
    return found


def _called(columns: list[Column], name: str) -> list[Column]:
    position = name.lstrip("0")
    exact = [each for each in columns if name == each.name or position == str(each.index + 1)]
    return exact or [each for each in columns if same_name(each.name, name)]


def _choices(table: Table, candidates: list[Column]) -> str:
    """The columns with their positions, the likeliest first, since a long list is cut."""

    def likelihood(column: Column) -> tuple[bool, bool, bool]:
        is_evident = column.has_timestamps or role(column.name) in ("time", "count")
        is_hinted = mentions(column.name, f"{TIME_WORDS}|{GAP_WORDS}") or bool(column.epoch_unit)
        return is_evident, is_hinted, column in candidates

    labels = dict(enumerate(table.header or table.sample[0][1]))
    columns = sorted(table.columns, key=likelihood, reverse=True)
    return listed([f"{each.index + 1} {quoted(labels.get(each.index, ''))}" for each in columns])


def _dates_for(clock: Column, columns: list[Column]) -> Column | None:
    dates = [*filter(_is_date, columns)]
    dates = [each for each in dates if role(each.name)] or dates
    if len(dates) > 1:
        pairs = " or ".join(f"{each.label}+{clock.label}" for each in dates)
        raise InputError(f"several columns hold dates. Set {option('column')} to {pairs}")
    return dates[0] if dates else None


def _is_date(column: Column) -> bool:
    """Spreadsheets give a date the time 00:00:00, and only its name shows 20250318 to be one."""
    days = [field.removesuffix(" 00:00:00") for field in column.fields.values()]
    plausible = column.form == "datetime" or mentions(column.name, "date|day")
    return column.form == "date" or (plausible and bool(days) and all(map(DATE.fullmatch, days)))


def _candidates(table: Table, holds_counts: bool | None, tolerance: float | None) -> list[Column]:
    """The columns that may hold the arrivals, by their names and then by their values."""
    columns = [each for each in table.columns if each.name or each.fields]
    if table.header and len(columns) > 1:
        columns = [each for each in columns if not each.is_row_numbers]
    if any(each.form == "clock" for each in columns):
        columns = [each for each in columns if not _is_date(each)]
    times = [each for each in columns if not holds_counts and role(each.name) == "time"]
    counts = [each for each in columns if holds_counts is not False and role(each.name) == "count"]
    stamped = [each for each in columns if not holds_counts and each.has_timestamps]
    if counts and not times:
        return counts + [each for each in stamped if each.epoch_unit or _has_iso_times(each)]
    times = times or stamped
    if tolerance and not counts and 1 < len(times) <= _MAX_COMPARED:
        times = _one_if_they_agree(times, tolerance)
    if len(found := times + counts) == 1:
        return found if holds_counts else found + _alternatives(found[0], columns, holds_counts)
    hint = COUNT_NAME if holds_counts else GAP_WORDS
    hinted = [each for each in columns if mentions(each.name, hint)]
    if not table.header and not holds_counts:  # as in "1742290867.25 heard node 7"
        numbers = [each for each in columns if each.form == "number"]
        epochs = [each for each in numbers if each.epoch_unit and each.index == 0]
        hinted = [each for each in (numbers if len(numbers) == 1 else epochs) if each.is_rising]
    # Under several lines of text, the last may be a broken row and not the header.
    is_header_doubtful = table.titles and table.titles[-1][0] == table.header_line - 1
    return found or hinted or ([] if is_header_doubtful else columns)


def _has_iso_times(column: Column) -> bool:
    return any(map(ISO_TIME.match, column.fields.values()))


def _one_if_they_agree(times: list[Column], tolerance: float) -> list[Column]:
    """The fullest and finest of `times` if they agree within `tolerance` seconds, or else all.

    A constant offset does not count, since slot 0 starts at the earliest packet.
    """
    if not all(each.by_line for each in times):
        return times
    try:
        units = {each: choose_unit(each, holds_counts=False) for each in times}
    except InputError:
        return times
    disagreement = 0.0
    for first, second in combinations(times, 2):
        if len(lines := sorted(first.by_line.keys() & second.by_line.keys())) < 2:
            return times
        offsets = _seconds(first, lines, units[first]) - _seconds(second, lines, units[second])
        disagreement = max(disagreement, float(np.ptp(offsets)))
    if disagreement >= tolerance:
        return times

    def quality(column: Column) -> tuple[int, bool]:
        has_fractions = np.any(_seconds(column, [*column.by_line], units[column]) % 1)
        return len(column.by_line), bool(has_fractions)

    best = max(times, key=quality)
    if disagreement > _FLOAT_ERROR:
        problem = (
            f"the times in columns {listed([quoted(each.label) for each in times])} differ by up "
            f"to {disagreement:.2g} s, which can move a packet to the next slot. "
            f"Choose with {option('column')}"
        )
        refuse_or_warn(problem, f"the times in {best}", refuse=False)
    return [best]


def _alternatives(chosen: Column, columns: list[Column], holds_counts: bool | None) -> list[Column]:
    """The columns that are as likely as `chosen`. Those that are less likely get a warning."""
    is_dated = chosen.form == "datetime" or chosen.epoch_unit
    as_likely = []
    for other in columns:
        if _is_alternative(other, chosen, holds_counts):
            if is_dated and not mentions(other.name, COUNT_NAME):
                problem = f"{other} holds other times. Choose with {option('column')}"
                refuse_or_warn(problem, f"the times in {chosen}", refuse=False)
            else:
                as_likely.append(other)
    return as_likely


def _is_alternative(other: Column, times: Column, holds_counts: bool | None) -> bool:
    """Whether `other` may hold the arrivals, and would give another trace than `times`."""
    if other is times or len(lines := [*times.by_line.keys() & other.by_line.keys()]) < 2:
        return False
    if holds_counts is None and mentions(other.name, COUNT_NAME):
        # Beside a running total or on an even clock, a row may be a slot and not a packet.
        numbers_rows = np.all(np.diff(other.values) == 1)
        is_total = other.is_rising and mentions(other.name, TOTAL_WORDS)
        return not numbers_rows and (is_total or (times.is_rising and times.is_evenly_spaced))
    if not other.has_timestamps:
        is_amount = mentions(other.name, f"{COUNT_WORDS}|bytes")
        # A few values may rise by chance. They count only if `times` is named like a duration.
        is_telling = len(set(other.values)) > 4 or mentions(times.name, "elapsed|frame")
        is_time = mentions(other.name, TIME_WORDS) and not is_amount and is_telling
        if times.has_timestamps or not is_time:
            return False
    own, theirs = (_seconds(each, lines, _likely_unit(each)) for each in (times, other))
    is_in_whole_seconds = (times.is_rising or np.ptp(theirs) > 1) and not np.any(theirs % 1)
    tolerance = np.ptp(theirs) / 10 + (1 if is_in_whole_seconds else 0)
    if np.ptp(own - theirs) <= tolerance or not np.ptp(theirs):
        return False  # it follows `times` closely, or is a constant such as the date of export
    return other.has_timestamps + other.is_rising > times.is_rising


def _likely_unit(column: Column) -> str | None:
    return (named_unit(column.name) or column.epoch_unit) if column.form == "number" else None


def _seconds(column: Column, lines: list[int], unit: str | None) -> NDArray[np.float64]:
    """The values on `lines`. Those of dates and clock times are in seconds already."""
    seconds_per_unit = NANOSECONDS.get(unit or "s", SECOND) / SECOND
    return np.array([column.by_line[line] * seconds_per_unit for line in lines])
