"""Read each kind of log as a slot and a count for every row."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mcra_gym.support.checks import InputError
from mcra_gym.traces import meaning
from mcra_gym.traces.columns import Column, role
from mcra_gym.traces.messages import line_error, option
from mcra_gym.traces.moments import Moments, across_midnight, date_order
from mcra_gym.traces.numerals import DAY, SECOND
from mcra_gym.traces.reading import MAX_COUNT, MAX_SLOTS, Integers, Reading
from mcra_gym.traces.slotting import scaled
from mcra_gym.traces.table import Table, parsed

_TWENTY_YEARS = 20 * 365 * DAY


@dataclass(frozen=True)
class Log:
    table: Table
    column: Column
    slot_length: float | None
    holds: str | None
    reshaped: bool = False  # then MAX_SLOTS limits the result, not the log

    def packets(
        self, unit: str, order: str | None = None, overnight: bool | None = None
    ) -> tuple[Integers, Integers, Reading]:
        column, holds = self.column, self.holds or meaning.times_or_gaps(self.column)
        parser = Moments(order or "") if unit == "iso" else column.numbers(unit)
        if self.slot_length is None:
            raise InputError(f"a row per packet needs {option('slot_length')} in seconds")
        # Through str, 0.005 means five thousandths and not the nearest binary fraction.
        per_slot = Fraction(str(self.slot_length)) * SECOND
        is_clock = column.form == "clock" and not column.dates
        days = (column.dates or column).cells.values()
        if unit == "iso" and not is_clock and not all(day[:4].isdecimal() for day in days):
            every = (cell for _, cells in self.table.batches(column) for cell in cells)
            parser = Moments(date_order(every, order))
        batches: list[tuple[Integers, Integers]] = []
        for lines, cells in self.table.batches(column):
            if holds == "gaps" and not batches and cells[0].lower() in ("", "nan", "na", "null"):
                cells[0] = "0"  # no packet came before the first
            batches.append((_packed(lines), parsed(parser, lines, cells, str(column))))
            if holds == "times" and not is_clock:
                self._check_span(*_joined([batches[0], batches[-1]]), per_slot)
        numbers, times = _joined(batches)
        batches.clear()
        if holds == "gaps":
            if times.min() < 0 or times.sum(dtype=float) > _TWENTY_YEARS:
                at = times.argmin() if times.min() < 0 else times.argmax()
                raise line_error(numbers[at], "a gap cannot be negative, nor the sum decades long")
            times = times.cumsum()
        elif is_clock:
            times = across_midnight(times, overnight)
        self._check_span(numbers, times, per_slot)
        times -= times.min()
        reading = Reading(column.label, unit, holds, len(times), int(times.max()) / SECOND)
        return scaled(times, 1 / per_slot), np.broadcast_to(np.int64(1), len(times)), reading

    def counts(self, digit_lines: int, stated: bool) -> tuple[Integers, Integers, Reading]:
        above = [
            "".join(cells) for cells in (self.table.header or [], *dict(self.table.titles).values())
        ]
        if digit_lines - sum(any(map(str.isdigit, text)) for text in above) > MAX_SLOTS:
            raise InputError(f"a log of counts may have {MAX_SLOTS:,} rows at most. Split it")
        column = self.column
        numbering = [c for c in self.table.columns if role(c.name) == "slot" and c is not column]
        lines, counts = self._wholes(column, 10**18 if self.holds == "totals" else MAX_COUNT)
        slots = np.arange(len(counts))
        if numbering:
            slots = self._wholes(numbering[0], 10**18)[1]
            order = slots.argsort(kind="stable")
            lines, slots, counts = lines[order], slots[order] - slots.min(), counts[order]
            for at in np.flatnonzero(np.diff(slots) == 0)[:1]:
                raise line_error(
                    lines[at + 1], f"the slot has a count already, on line {lines[at]}"
                )
        self._check_span(lines, slots, Fraction(1))
        if self.holds != "counts" and not numbering:
            meaning.check_steps(self.table, column, firm=not stated)
        if self.holds is None:
            meaning.check_rise(column, counts, firm=not stated)
        if self.holds == "totals":
            counts = np.diff(counts, prepend=0)
            for at in np.flatnonzero((counts < 0) | (counts > MAX_COUNT))[:1]:
                raise line_error(lines[at], f"a running total cannot change by {counts[at]:,}")
            if counts[0] > 10 * counts[1:].max(initial=1):
                warnings.warn(f"the first total puts {counts[0]:,} packets in slot 0", stacklevel=3)
        span = self.slot_length and float(Fraction(str(self.slot_length)) * (int(slots[-1]) + 1))
        reading = Reading(column.label, "count", self.holds or "counts", int(counts.sum()), span)
        return slots, counts, reading

    def _wholes(self, column: Column, most: int) -> tuple[Integers, Integers]:
        parser = replace(column.numbers("count"), most=most)
        return _joined(
            (_packed(lines), parsed(parser, lines, cells, str(column)))
            for lines, cells in self.table.batches(column)
        )

    def _check_span(self, lines: Integers, values: Integers, per_slot: Fraction) -> None:
        first, last = lines[values.argmin()], lines[values.argmax()]
        if (span := int(values.max()) - int(values.min())) > _TWENTY_YEARS:
            raise line_error(
                last,
                f"this row is decades after line {first}. "
                f"One of the two is wrong, or so is {option('unit')}",
            )
        if (slots := span // per_slot + 1) > MAX_SLOTS and not self.reshaped:
            raise InputError(
                f"lines {first} and {last} alone span {slots:,} slots and the limit is "
                f"{MAX_SLOTS:,}. Shorten a sparse log with {option('fold_to')} or "
                f"{option('compress_to')} and a load such as 0.2, or use longer slots"
            )


def _packed(lines: list[int]) -> NDArray[Any]:
    whole = np.arange(lines[0], lines[0] + len(lines), dtype=np.int32)
    return whole if whole[-1] == lines[-1] else np.array(lines, np.int32)  # converting is slow


def _joined(batches: Iterable[tuple[Integers, Integers]]) -> tuple[Integers, Integers]:
    lines, values = zip(*batches, strict=True)
    return np.concatenate(lines), np.concatenate(values)
