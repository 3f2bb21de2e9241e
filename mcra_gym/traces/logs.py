"""Read each kind of log as a slot and a count for every row."""

from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import TextIO

import numpy as np

from mcra_gym.checks import InputError
from mcra_gym.traces import cells, columns
from mcra_gym.traces.files import lines_with_digits
from mcra_gym.traces.messages import line_error, option
from mcra_gym.traces.rows import read_batches
from mcra_gym.traces.slotting import scaled
from mcra_gym.traces.table import Table
from mcra_gym.traces.trace import MAX_COUNT, MAX_SLOTS, Integers

_TWENTY_YEARS = 20 * 365 * 86_400 * 10**9  # in nanoseconds


@dataclass(frozen=True)
class Log:
    file: TextIO
    table: Table
    column: int
    decimal: str | None
    reshaped: bool  # then MAX_SLOTS limits the result, not the log

    def packets(self, unit: str, slot_length: float | None) -> tuple[Integers, Integers]:
        if unit == "iso":
            parse = cells.iso_parser()
        else:
            numbers = columns.choose_numbers(self.table, self.column, unit, self.decimal)
            parse = cells.time_parser(numbers, unit)
        if slot_length is None:
            raise InputError(
                f"a log with a row per packet needs {option('slot_length')} in seconds"
            )
        # Through str, 0.005 means five thousandths and not the nearest binary fraction.
        nanoseconds = Fraction(str(slot_length)) * 10**9
        batches = read_batches(self.file, self.table, self.column, parse)
        slots = self._slots(batches, nanoseconds, _TWENTY_YEARS)
        return slots, np.broadcast_to(np.int64(1), len(slots))

    def counts(self) -> tuple[Integers, Integers]:
        above = [*self.table.titles, *filter(None, [self.table.header])]
        not_data = sum(any(map(str.isdigit, "".join(row.cells))) for row in above)
        if lines_with_digits(Path(self.file.name)) - not_data > MAX_SLOTS:
            raise InputError(f"a log of counts may have {MAX_SLOTS:,} rows at most. Split the file")
        numbering = columns.slot_column(self.table, self.column)
        slots = None if numbering is None else self._numbered_slots(numbering)
        counts = np.concatenate([values for _, values in self._wholes(self.column, MAX_COUNT)])
        return np.arange(len(counts)) if slots is None else slots, counts

    def _wholes(self, column: int, most: int) -> Iterable[tuple[Integers, Integers]]:
        numbers = columns.choose_numbers(self.table, column, "count", self.decimal)
        return read_batches(self.file, self.table, column, cells.whole_parser(numbers, most))

    def _numbered_slots(self, column: int) -> Integers:
        slots = self._slots(self._wholes(column, 10**18), Fraction(1), 10**18)
        order = slots.argsort(kind="stable")
        repeats = np.flatnonzero(np.diff(slots[order]) == 0)
        if len(repeats):
            lines = np.concatenate([lines for lines, _ in self._wholes(column, 10**18)])
            first, second = lines[order[repeats[0] : repeats[0] + 2]]
            raise line_error(second, f"the slot has a count already, on line {first}")
        return slots

    def _slots(
        self, batches: Iterable[tuple[Integers, Integers]], per_slot: Fraction, widest: int
    ) -> Integers:
        """Number slots from the least value, and stop as soon as two values are too far apart."""
        kept = []
        extremes: list[tuple[int, int]] = []
        for lines, values in batches:
            kept.append(values)
            ends = [(int(values[at]), int(lines[at])) for at in (values.argmin(), values.argmax())]
            extremes = [min(extremes + ends), max(extremes + ends)]
            (low, low_line), (high, high_line) = extremes
            if high - low > widest:
                raise line_error(
                    high_line,
                    f"this row is decades after line {low_line}. "
                    f"One of the two is wrong, or so is {option('unit')}",
                )
            if (span := (high - low) // per_slot + 1) > MAX_SLOTS and not self.reshaped:
                raise InputError(
                    f"lines {low_line} and {high_line} alone span {span:,} slots and the limit is "
                    f"{MAX_SLOTS:,}. Shorten a sparse log with {option('fold_to')} or "
                    f"{option('compress_to')} and a load such as 0.2, or use longer slots"
                )
        values = np.concatenate(kept)
        values -= extremes[0][0]
        return scaled(values, 1 / per_slot)
