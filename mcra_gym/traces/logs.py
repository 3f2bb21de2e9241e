"""Read each kind of log as a slot and a count for every row."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from mcra_gym.support.checks import InputError
from mcra_gym.traces import detection
from mcra_gym.traces.columns import MISSING, Column, role
from mcra_gym.traces.datetimes import DatetimeParser, across_midnight, date_order
from mcra_gym.traces.messages import RowError, option
from mcra_gym.traces.numerals import DAY, SECOND
from mcra_gym.traces.reading import MAX_COUNT, MAX_SLOTS, Integers, Reading
from mcra_gym.traces.slotting import scaled
from mcra_gym.traces.table import Table, parsed

_TWENTY_YEARS = 20 * 365 * DAY
_Lines = NDArray[np.int32]  # of each value, for messages
_MILLISECOND = SECOND // 1000
_NO_GAP = ("", "nan", "na", "null", MISSING)


@dataclass(frozen=True)
class Log:
    """A table, and the column of it that holds the arrivals."""

    table: Table
    column: Column
    slot_length: float | None
    holds: str | None
    reshaped: bool = False  # then MAX_SLOTS limits the result, not the log

    def packets(
        self, unit: str, order: str | None = None, overnight: bool | None = None
    ) -> tuple[Integers, Integers, Reading]:
        """Read a row per packet. `order` is that of day, month and year."""
        column, holds = self.column, self.holds or detection.times_or_gaps(self.column)
        parser = DatetimeParser(order or "") if unit == "iso" else column.numbers(unit)
        if self.slot_length is None:
            raise InputError(f"a row per packet needs {option('slot_length')} in seconds")
        # Through str, 0.005 means five thousandths and not the nearest binary fraction.
        per_slot = Fraction(str(self.slot_length)) * SECOND
        if unit == "days" or column.index in self.table.rounded_columns:
            self._warn_of_rounding(per_slot)
        is_clock = column.form == "clock" and not column.dates
        days = (column.dates or column).fields.values()
        if unit == "iso" and not is_clock and not all(day[:4].isdecimal() for day in days):
            every = (field for _, fields in self.table.batches(column) for field in fields)
            parser = DatetimeParser(date_order(every, order))
        batches: list[tuple[_Lines, Integers]] = []
        for lines, fields in self.table.batches(column):
            if holds == "gaps" and not batches and fields[0].lower() in _NO_GAP:
                fields[0] = "0"  # no packet came before the first
            batches.append((self._as_array(lines), parsed(parser, lines, fields, column)))
            if holds == "times" and not is_clock:
                self._check_span(*_joined([batches[0], batches[-1]]), per_slot)
        numbers, times = _joined(batches)
        batches.clear()
        if holds == "gaps":
            if times.min() < 0 or times.sum(dtype=float) > _TWENTY_YEARS:
                index = times.argmin() if times.min() < 0 else times.argmax()
                raise self._error(
                    numbers[index], "a gap cannot be negative, nor the sum decades long"
                )
            times = times.cumsum()
        elif is_clock:
            times = across_midnight(times, overnight)
        self._check_span(numbers, times, per_slot)
        times -= times.min()
        reading = Reading(column.label, unit, holds, len(times), int(times.max()) / SECOND)
        return scaled(times, 1 / per_slot), np.broadcast_to(np.int64(1), len(times)), reading

    def counts(self, stated: bool) -> tuple[Integers, Integers, Reading]:
        """Read a row per slot. `stated` says whether the user declared the column to be counts."""
        above_data = [self.table.header or [], *(fields for _, fields in self.table.titles)]
        not_rows = sum(any(map(str.isdigit, "".join(fields))) for fields in above_data)
        if self.table.lines_with_digits - not_rows > MAX_SLOTS:
            raise InputError(f"a log of counts may have {MAX_SLOTS:,} rows at most. Split it")
        column = self.column
        numbering = [c for c in self.table.columns if role(c.name) == "slot" and c is not column]
        lines, counts = self._whole_numbers(column, 10**18 if self.holds == "totals" else MAX_COUNT)
        slots = np.arange(len(counts))
        if numbering:
            slots = self._whole_numbers(numbering[0], 10**18)[1]
            order = slots.argsort(kind="stable")
            lines, slots, counts = lines[order], slots[order] - slots.min(), counts[order]
            for index in np.flatnonzero(np.diff(slots) == 0)[:1]:
                earlier = f"{self.table.row_name} {lines[index]}"
                raise self._error(lines[index + 1], f"the slot has a count already, on {earlier}")
        self._check_span(lines, slots, Fraction(1))
        if self.holds != "counts" and not numbering:
            detection.check_rows_are_slots(self.table, column, refuse=not stated)
        if self.holds is None:
            detection.check_not_totals(column, counts, refuse=not stated)
        if self.holds == "totals":
            counts = np.diff(counts, prepend=0)
            for index in np.flatnonzero((counts < 0) | (counts > MAX_COUNT))[:1]:
                raise self._error(
                    lines[index], f"a running total cannot change by {counts[index]:,}"
                )
            if counts[0] > 10 * counts[1:].max(initial=1):
                warnings.warn(f"the first total puts {counts[0]:,} packets in slot 0", stacklevel=3)
        span = self.slot_length and float(Fraction(str(self.slot_length)) * (int(slots[-1]) + 1))
        reading = Reading(column.label, "count", self.holds or "counts", int(counts.sum()), span)
        return slots, counts, reading

    def _whole_numbers(self, column: Column, maximum: int) -> tuple[_Lines, Integers]:
        parser = replace(column.numbers("count"), maximum=maximum)
        return _joined(
            (self._as_array(lines), parsed(parser, lines, fields, column))
            for lines, fields in self.table.batches(column)
        )

    def _as_array(self, lines: list[int]) -> _Lines:
        """Line numbers are mostly consecutive, and counting is faster than converting a list."""
        may_repeat = self.table.records is not None  # for the entries of a nested list
        if may_repeat or lines[-1] - lines[0] != len(lines) - 1:
            return np.array(lines, np.int32)
        return np.arange(lines[0], lines[-1] + 1, dtype=np.int32)

    def _error(self, line: int, cause: str) -> RowError:
        return RowError(line, cause, self.table.row_name)

    def _warn_of_rounding(self, per_slot: Fraction) -> None:
        """Warn if some slots would hold a tenth more of the whole milliseconds than others."""
        if per_slot % _MILLISECOND and per_slot < 10 * _MILLISECOND:
            warnings.warn(
                f"{self.column} holds a spreadsheet's dates or times, which are rounded to "
                f"milliseconds. That bunches the packets in slots of {self.slot_length:g} s. Save "
                "the times as text or as seconds, or use slots of whole milliseconds",
                stacklevel=3,
            )

    def _check_span(self, lines: _Lines, values: Integers, per_slot: Fraction) -> None:
        first, last = lines[values.argmin()], lines[values.argmax()]
        if (span := int(values.max()) - int(values.min())) > _TWENTY_YEARS:
            raise self._error(
                last,
                f"this row is decades after {self.table.row_name} {first}. "
                f"One of the two is wrong, or so is {option('unit')}",
            )
        if (slots := span // per_slot + 1) > MAX_SLOTS and not self.reshaped:
            raise InputError(
                f"{self.table.row_name}s {first} and {last} alone span {slots:,} slots and the "
                f"limit is {MAX_SLOTS:,}. Shorten a sparse log with {option('fold_to')} or "
                f"{option('compress_to')} and a load such as 0.2, or use longer slots"
            )


def _joined(batches: Iterable[tuple[_Lines, Integers]]) -> tuple[_Lines, Integers]:
    lines, values = zip(*batches, strict=True)
    return np.concatenate(lines), np.concatenate(values)
