"""Choose the column, its unit and what it holds, or name the option that must settle them."""

import re
import warnings

import numpy as np

from mcra_gym.support.checks import InputError
from mcra_gym.traces.columns import (
    GAPS,
    TIMELY,
    UNITS,
    Column,
    mentions,
    named_unit,
    role,
    same_name,
)
from mcra_gym.traces.messages import line_error, option, shown
from mcra_gym.traces.moments import DATE, ISO_TIME
from mcra_gym.traces.numerals import NANOSECONDS, SECOND
from mcra_gym.traces.reading import Integers
from mcra_gym.traces.table import Table

HOLDS = ("times", "gaps", "counts", "totals")

_PERHAPS_GAPS = r"(time)?(delta|diff)\w*|dt|δ ?t|intervals?|spacing|period|wait\w*|pause|delay"
_TOTALS = r"totals?|cum|cumul\w*|cumsum|running|so far"
_TALLY = rf"{_TOTALS}|packets|pkts|arrivals|messages|msgs|events|requests|frames|n|cnt|0"
_TALLIES = rf"^(?=.*\b({_TALLY})\b)(({_TALLY}|count|packet|num|number|of|rx|received)\b ?)+$"


def choose_column(table: Table, column: str | int | None, counted: bool | None) -> Column:
    """The column to read. `counted` says whether it holds counts, if the user did."""
    columns, name = table.columns, str(column)
    if column is None:
        found, problem = _likely(table, counted), "cannot tell which column holds the arrivals"
    else:
        found, dates = _called(columns, name), []
        if not found and "+" in name:
            dates, found = (_called(columns, part) for part in name.split("+", 1))
            found = found if len(dates) == 1 else []
        problem = f"{'more than one' if found else 'no'} column is called {column!r}"
        if dates and found:
            found[0].dates = dates[0]
    if len(found) != 1:
        cells = table.header or table.sample[0][1]
        listed = ", ".join(f"{at} {shown(cell)}" for at, cell in enumerate(cells[:20], 1))
        raise line_error(
            table.header_line or table.sample[0][0],
            f"{problem}. Give {option('column')} a name or number from: {listed}",
        )
    if found[0].form == "clock" and not found[0].dates and (dates := [*filter(_is_date, columns)]):
        if len(dates := [each for each in dates if role(each.name)] or dates) > 1:
            pairs = " or ".join(f"{each.label}+{found[0].label}" for each in dates)
            raise InputError(f"several columns hold dates. Set {option('column')} to {pairs}")
        found[0].dates = dates[0]
    if column is None and counted is None and role(found[0].name) != "count":
        _check_grid(table, found[0])
    return found[0]


def _called(columns: list[Column], name: str) -> list[Column]:
    exact = [each for each in columns if name == each.name or name.lstrip("0") == str(each.at + 1)]
    return exact or [each for each in columns if same_name(each.name, name)]


def _is_date(column: Column) -> bool:
    """Spreadsheets give a date the time 00:00:00, and only its name shows 20250318 to be one."""
    days = [cell.removesuffix(" 00:00:00") for cell in column.cells.values()]
    plausible = column.form == "stamp" or mentions(column.name, "date|day")
    return column.form == "date" or (plausible and bool(days) and all(map(DATE.fullmatch, days)))


def _is_index(column: Column) -> bool:
    unnamed = column.at == 0 and column.name in ("", "Unnamed: 0", "index")
    return unnamed and all(cell.isdecimal() and len(cell) < 9 for cell in column.cells.values())


def _likely(table: Table, counted: bool | None) -> list[Column]:
    columns = [each for each in table.columns if each.name or each.cells]
    if table.header and len(columns) > 1:
        columns = [each for each in columns if not _is_index(each)]
    if any(each.form == "clock" for each in columns):
        columns = [each for each in columns if not _is_date(each)]
    times = [each for each in columns if not counted and role(each.name) == "time"]
    counts = [each for each in columns if counted is not False and role(each.name) == "count"]
    stamped = [each for each in columns if not counted and each.is_stamped]
    if counts and not times:
        iso = [s for s in stamped if s.epoch_unit or any(map(ISO_TIME.match, s.cells.values()))]
        return counts + iso
    if len(found := (times or stamped) + counts) == 1:
        rivals = [] if counted else [c for c in columns if _rivals(c, found[0], counted)]
        dated = found[0].form == "stamp" or found[0].epoch_unit
        for other in [*filter(lambda other: dated and not mentions(other.name, _TALLIES), rivals)]:
            problem = f"{other} holds other times. Choose with {option('column')}"
            _doubt(problem, f"the times in {found[0]}", firm=False)
            rivals.remove(other)
        return found + rivals
    hinted = [each for each in columns if mentions(each.name, _TALLIES if counted else GAPS)]
    if not table.header and not counted:  # as in "1742290867.25 heard node 7"
        numbers = [each for each in columns if each.form == "number"]
        epochs = [each for each in numbers if each.epoch_unit and each.at == 0]
        hinted = [each for each in (numbers if len(numbers) == 1 else epochs) if each.advances]
    # Under several lines of text, the last may be a broken row and not the header.
    unsure = table.titles and table.titles[-1][0] == table.header_line - 1
    return found or hinted or ([] if unsure else columns)


def _rivals(other: Column, times: Column, counted: bool | None) -> bool:
    """Whether `other` may hold the arrivals as well as the column that is called `times`."""
    if other is times or len(lines := [*times.by_line.keys() & other.by_line.keys()]) < 2:
        return False
    if counted is None and mentions(other.name, _TALLIES):  # a row may be a slot, not a packet
        numbers_rows = np.all(np.diff(other.values) == 1)
        is_total = other.advances and mentions(other.name, _TOTALS)
        return not numbers_rows and (is_total or (times.advances and times.is_even))
    # A few values may rise by chance, but "elapsed" and "frame time" are often durations.
    rises = len(set(other.values)) > 4 or mentions(times.name, "elapsed|frame")
    timely = mentions(other.name, TIMELY) and not mentions(other.name, f"{_TALLY}|bytes")
    if not (other.is_stamped or (timely and rises and not times.is_stamped)):
        return False
    own, theirs = (
        np.array([c.by_line[line] for line in lines]) * _scale(c) for c in (times, other)
    )
    rounding = (times.advances or np.ptp(theirs) > 1) and not np.any(theirs % 1)  # to whole seconds
    if np.ptp(own - theirs) <= np.ptp(theirs) / 10 + rounding or not np.ptp(theirs):
        return False  # the two tell the same story
    return other.is_stamped + other.advances > times.advances


def _scale(column: Column) -> float:
    unit = (named_unit(column.name) or column.epoch_unit) if column.form == "number" else "s"
    return NANOSECONDS.get(unit or "s", SECOND) / SECOND


def choose_unit(column: Column, counted: bool | None) -> str:
    name, values, cells = column.name, column.values, [*column.cells.values()]
    unit, hint = column.suffix or named_unit(name), f"one of {', '.join(UNITS)}"
    if column.form == "clock" and not column.dates and re.fullmatch(r"\d+:\d\d", cells[0]):
        unit, hint = None, "iso if these are hours and minutes"
    elif column.form in ("stamp", "clock", "date"):
        return "iso"
    elif counted or (counted is None and role(name) == "count"):
        return "count"
    elif unit in UNITS or not len(values):
        return unit if unit in UNITS else "s"
    elif counted is None and mentions(name, _TOTALS) and mentions(name, _TALLIES):
        return "count"
    elif unit is None and column.epoch_unit:
        return column.epoch_unit
    elif unit is None and np.any(values % 1) and np.median(values) < 5e8:
        # A spreadsheet's dates are days from 1900, and its clock times are fractions of a day.
        places = max(len(re.split("[.,]", cell)[-1]) for cell in cells)
        is_serial = 30_000 < values.min() <= values.max() < 60_000
        # Seconds with so many decimals do not make whole seconds when taken for days.
        on_grid = 7 < places < 18 and np.all(abs((values * 86_400 + 0.5) % 1 - 0.5) < 1e-3)
        on_grid &= np.any(abs((values * 10**6 + 0.5) % 1 - 0.5) > 1e-3)  # unlike 0.250000000
        if is_serial and (mentions(name, "date|datetime") or on_grid):
            return "days"
        if not ((is_serial and places > 3) or (on_grid and values.max() < 1)):
            return "s"
        hint = "days if a spreadsheet wrote these as dates, or to s"
    raise line_error(
        next(iter(column.cells)),
        f"cannot tell the unit of {shown(cells[0])} in {column}. Set {option('unit')} to {hint}",
    )


def times_or_gaps(column: Column) -> str:
    if column.is_stamped or column.epoch_unit or not column.by_line or column.values.min() < 0:
        return "times"
    values, name = column.values, column.name
    steps = np.diff(values)
    climbs = column.advances and np.count_nonzero(steps) >= 7  # which gaps all but never do
    if mentions(name, GAPS) and not climbs:
        return "gaps"
    scrambled = len(steps) >= 7 and 0.2 < np.mean(steps < 0) < 0.8 and not mentions(name, TIMELY)
    named = mentions(name, GAPS) or (mentions(name, _PERHAPS_GAPS) and not climbs)
    if named or scrambled:
        # Most gaps are short beside the longest, while shuffled times spread evenly.
        firm = named or bool(np.median(values) < 0.35 * values.max())
        _doubt(f"{column} may hold gaps. Set {option('holds')} to gaps or times", "times", firm)
    return "times"


def _check_grid(table: Table, times: Column) -> None:
    """Object to taking rows for packets if they are evenly timed and may carry a count."""
    if len(times.values) > 3 and times.advances and times.is_even:
        for other in table.columns:
            is_whole = other.form == "number" and all(map(str.isdecimal, other.cells.values()))
            is_label = other is times or mentions(other.name, "id|device|node|sensor|channel")
            if is_whole and not is_label and np.any(np.diff(other.values) < 0):
                problem = f"the times are evenly spaced, so {other} may hold counts"
                _doubt(f"{problem}. Choose with {option('column')}", "a row per packet", False)


def check_steps(table: Table, counts: Column, firm: bool) -> None:
    """Object to taking rows for consecutive slots if another column says that they are not."""
    for other in table.columns:
        is_axis = other.advances and mentions(other.name, f"{TIMELY}|bin|frame")
        is_axis |= other.is_stamped or bool(table.header and _is_index(other))
        if other is not counts and is_axis and not other.is_even:
            problem = (
                f"{other} moves unevenly, so {counts} may be a frame counter or lack slots. Set "
                f"{option('column')} to {other.label} if a row is a packet, call it 'slot' if it "
                f"numbers the slots, or set {option('holds')} to counts for consecutive slots"
            )
            _doubt(problem, "consecutive slots", firm)


def check_rise(column: Column, counts: Integers, firm: bool) -> None:
    """Object to counts, in the order of their slots, that may be a running total."""
    steps = np.diff(counts)
    rises, falls = int(np.sum(steps > 0)), int(np.sum(steps < 0))  # a counter may wrap
    if rises >= max(2, 8 * falls) and not mentions(column.name, "new|per"):
        firm = (firm and len(counts) > 3) or mentions(column.name, _TOTALS)
        problem = f"{column} keeps rising, as a running total or a frame counter does"
        _doubt(f"{problem}. Set {option('holds')} to totals or counts", "counts", firm)


def _doubt(problem: str, usual: str, firm: bool) -> None:
    if firm:
        raise InputError(problem)
    warnings.warn(f"{problem}. It was read as {usual}", stacklevel=2)
