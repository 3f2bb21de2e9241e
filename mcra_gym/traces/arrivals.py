"""Read a table as times, gaps or counts, and give every row its slot."""

from collections.abc import Iterator
from fractions import Fraction
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from mcra_gym.support.checks import InputError, one_of, real_number
from mcra_gym.traces.column_choice import choose_column, time_columns, with_dates
from mcra_gym.traces.columns import Column
from mcra_gym.traces.frames import frame_table
from mcra_gym.traces.messages import option, place, refuse_first
from mcra_gym.traces.names import GAP_WORDS, POSSIBLE_GAP_WORDS, TIME_WORDS, mentions, role
from mcra_gym.traces.numerals import DAY, SECOND
from mcra_gym.traces.reading import MAX_COUNT, MAX_SLOTS, UNITS, Options, Reading
from mcra_gym.traces.slotting import Reshaping, Slotted, packet_slots, slotted
from mcra_gym.traces.table import Table

_TWENTY_YEARS = 20 * 365 * DAY
_MAX_TOTAL = 10**15  # a float holds every whole number up to here


def read_table(table: Table, options: Options, reshaping: Reshaping | None) -> Slotted:
    columns = [Column(table, index, options) for index in range(table.sample.shape[1])]
    column = choose_column(columns, options)
    is_named_count = role(column.name) in ("count", "amount") and column.form in ("number", "")
    if options.holds_counts or (options.holds_counts is None and is_named_count):
        slots, counts, reading = _counts(column, columns, options)
    else:
        slots, reading = _packets(column, columns, options, reshaping)
        counts = np.broadcast_to(np.int64(1), len(slots))
    _check_slots(slots, reshaping)
    return slotted(slots.to_numpy(), np.asarray(counts), reading, reshaping)


def _check_slots(slots: pd.Series, reshaping: Reshaping | None) -> None:
    if (span := slots.max() + 1) > MAX_SLOTS and not reshaping:
        raise InputError(
            f"{place(slots, slots.argmin())} and {place(slots, slots.argmax())} alone span "
            f"{span:,} slots and the limit is {MAX_SLOTS:,}. Shorten a sparse log with "
            f"{option('fold_to')} or {option('compress_to')} and a load such as 0.2, or use "
            "longer slots"
        )


def read_times(
    times: Any, slot_length: float, unit: str | None, reshaping: Reshaping | None
) -> Slotted:
    """Read a sequence of times as the only column of a log."""
    name = str(getattr(times, "name", None) or "times")
    try:
        values = np.asanyarray([*times] if isinstance(times, Iterator | set) else times)
        if values.ndim != 1 or not len(values) or np.ma.is_masked(values):
            raise ValueError
        table = frame_table(pd.DataFrame({name: values}), "item")
    except (ValueError, OverflowError):
        raise InputError(
            "times must be a flat sequence of at least one time, with none missing, and within "
            "the 292 years that fit in nanoseconds"
        ) from None
    column = Column(table, 0, Options())
    if values.dtype.kind not in "fiuUS" and unit and unit != column.time_unit():
        raise InputError(f"these times carry their own unit, so unit={unit!r} does not apply")
    if not unit and column.form == "number" and not column.written_unit:
        unit = column.epoch_unit or "s"
    unit = one_of("unit", unit or column.time_unit(), [each for each in UNITS if each != "count"])
    slot_length = real_number("slot_length", slot_length, 1e-9)
    return read_table(table, Options(slot_length, unit=unit, holds="times", decimal="."), reshaping)


def _packets(
    column: Column, columns: list[Column], options: Options, reshaping: Reshaping | None
) -> tuple[pd.Series, Reading]:
    """The slot of each packet."""
    unit, holds = options.unit or column.time_unit(), options.holds or _times_or_gaps(column)
    if (slot_length := options.slot_length) is None:
        raise InputError(f"a row per packet needs {option('slot_length')} in seconds")
    is_rounded = unit == "days" or column.index in column.table.rounded
    if is_rounded and slot_length < 0.01 and Fraction(str(slot_length)) * 1000 % 1:
        raise InputError(
            f"{column} holds a spreadsheet's times, which are rounded to milliseconds and would "
            f"bunch in these slots. Set {option('slot_length')} to whole milliseconds, or save "
            "the times as text or as seconds"
        )
    if holds == "times" and unit != "iso":  # so that a long log is refused at its first batch
        _check_slots(_slots(column.times(unit, islice(column.fields(), 1)), slot_length), reshaping)
    # No packet came before the first, so its gap may be missing.
    times = column.times(unit, column.fields(first_may_lack=holds == "gaps"))
    if holds == "gaps":
        is_bad = (times < 0) | (times.astype(float).cumsum() > _TWENTY_YEARS)
        refuse_first(times, is_bad, "a gap cannot be negative, nor the sum decades long")
        times = times.cumsum()
    elif options.column is None and options.holds_counts is None:
        _refuse_possible_counts(times, column, columns)
    slots, span = _slots(times, slot_length), int(times.max()) - int(times.min())
    return slots, Reading(column.label, unit, holds, len(times), span / SECOND)


def _slots(times: pd.Series, slot_length: float) -> pd.Series:
    if int(times.max()) - int(times.min()) > _TWENTY_YEARS:
        raise InputError(
            f"{place(times, times.argmax())}: this row is decades after "
            f"{place(times, times.argmin())}. One of the two is wrong, or so is {option('unit')}"
        )
    return pd.Series(packet_slots(times.to_numpy(), slot_length), times.index)


def _times_or_gaps(column: Column) -> str:
    if column.epoch_unit or not len(column.values) or column.values.min() < 0:
        return "times"
    steps, name = np.diff(column.values), column.name
    keeps_rising = column.is_rising and np.count_nonzero(steps) >= 7  # too long for random gaps
    if mentions(name, GAP_WORDS) and not keeps_rising:
        return "gaps"
    is_named = mentions(name, GAP_WORDS) or (
        mentions(name, POSSIBLE_GAP_WORDS) and not keeps_rising
    )
    is_unsorted = len(steps) >= 7 and 0.2 < np.mean(steps < 0) < 0.8
    if is_named or (is_unsorted and not mentions(name, TIME_WORDS)):
        raise InputError(f"{column} may hold gaps. Set {option('holds')} to gaps or times")
    return "times"


def _is_even(times: Any) -> bool:
    steps = np.diff(times)
    return not len(steps) or bool(steps.min() >= 0.7 * steps.max() > 0)


def _refuse_possible_counts(times: pd.Series, column: Column, columns: list[Column]) -> None:
    """Refuse to take rows for packets if they come by the clock and may carry a count."""
    steps = np.diff(times)
    if len(steps) < 3 or not (_is_even(times) or np.mean(steps == max(steps.min(), 1)) > 0.5):
        return
    for other in columns:
        is_label = other is column or mentions(other.name, "id|dev|device|node|sensor|channel")
        is_whole = other.sample.str.isdecimal().all() and np.any(np.diff(other.values) < 0)
        if is_whole and not is_label and not column.table.is_prose:
            raise InputError(
                f"the times are evenly spaced, so {other} may hold counts. Set {option('column')} "
                f"to {column.label} if a row is a packet, or to {other.label} with "
                f"{option('holds')} counts if it is a slot"
            )


def _counts(
    column: Column, columns: list[Column], options: Options
) -> tuple[pd.Series, pd.Series, Reading]:
    """The slot and the count of each row, in the order of the slots."""
    counts = column.whole_numbers(_MAX_TOTAL if options.holds == "totals" else MAX_COUNT)
    if len(counts) > MAX_SLOTS:
        raise InputError(f"a log of counts may have {MAX_SLOTS:,} rows at most. Split it")
    others = [each for each in columns if each is not column]
    slots = pd.Series(_slots_of_rows(len(counts), column, others, options), counts.index)
    order = slots.to_numpy().argsort(kind="stable")
    slots, counts = slots.iloc[order] - slots.min(), counts.iloc[order]
    for row in np.flatnonzero(np.diff(slots) == 0)[:1]:
        cause = f"the slot has a count already, on {place(slots, row)}"
        raise InputError(f"{place(slots, row + 1)}: {cause}")
    steps = np.diff(counts, prepend=0)
    rises, falls = np.sum(steps[1:] > 0), np.sum(steps < 0)  # a counter falls when it wraps
    if options.holds == "totals":
        is_bad = (steps < 0) | (steps > MAX_COUNT)
        refuse_first(counts, is_bad, "a running total cannot fall, nor leap by over a billion")
        refuse_first(
            counts,
            steps[0] > 10 * steps[1:].max(initial=1),
            f"the first total would put {steps[0]:,} packets into slot 0. Subtract those that "
            "came before the log, or begin it with a total of 0",
        )
        counts = pd.Series(steps)
    elif not options.holds and rises >= max(2, 8 * falls) and not mentions(column.name, "new|per"):
        raise InputError(
            f"{column} keeps rising, as a running total or a frame counter does. "
            f"Set {option('holds')} to totals or counts, or choose another {option('column')}"
        )
    duration = int(slots.max()) + 1
    span = options.slot_length and float(Fraction(str(options.slot_length)) * duration)
    reading = Reading(column.label, "count", options.holds or "counts", int(counts.sum()), span)
    return slots, counts, reading


def _slots_of_rows(rows: int, counts: Column, others: list[Column], options: Options) -> Any:
    """Counts are placed by a column of slots or of times, and otherwise follow each other."""
    if numbers := [each for each in others if role(each.name) == "slot"]:
        return numbers[0].whole_numbers(_MAX_TOTAL).to_numpy()
    clocks = [each for each in others if each.is_rising and mentions(each.name, TIME_WORDS)]
    clocks += [each for each in others if each.epoch_unit and not each.name]
    if clocks := [each for each in time_columns(others) + clocks if each.sample.nunique() > 1]:
        return _slots_by_time(with_dates(clocks[0], others), counts, options.slot_length)
    for other in others if options.holds != "counts" else []:
        is_axis = other.is_row_numbers or (other.is_rising and mentions(other.name, "bin|frame"))
        if is_axis and not _is_even(other.values):
            raise InputError(
                f"{other} moves unevenly, so {counts} may lack slots. Call it 'slot' if it "
                f"numbers them, or set {option('holds')} to counts for consecutive slots"
            )
    return np.arange(rows)


def _slots_by_time(clock: Column, counts: Column, slot_length: float | None) -> Any:
    """The slot of each row, if the nearest rows are one slot apart and all start a slot."""
    is_plain = clock.form == "number" and not (clock.written_unit or clock.epoch_unit)
    is_days = mentions(clock.name, "date|datetime")
    # If plain numbers are not seconds, they do not fit the slots.
    unit = "s" if is_plain and not is_days else clock.time_unit()
    times = clock.times(unit, clock.fields()).to_numpy()
    if slot_length is None and _is_even(np.sort(times)):
        return times.argsort().argsort()
    slots = (times - times.min()) / ((slot_length or np.inf) * SECOND)
    if np.all(abs(slots - slots.round()) <= 0.25) and 1 in np.diff(np.sort(slots.round())):
        return slots.round().astype(np.int64)
    raise InputError(
        f"a row of {counts} is not a slot: the nearest times in {clock} are "
        f"{np.diff(np.sort(times)).min() / SECOND:g} s apart. Set {option('slot_length')} to the "
        f"time that a row covers, which must divide every step, or {option('column')} to "
        f"{clock.label} if a row is a packet"
    )
