"""One column of a table: what its first rows show, its unit, and all its values."""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mcra_gym.support.checks import InputError
from mcra_gym.traces import numerals, zones
from mcra_gym.traces.messages import option, place, quoted
from mcra_gym.traces.names import TIME_WORDS, mentions, named_unit
from mcra_gym.traces.numerals import DAY, NANOSECONDS, NUMBER
from mcra_gym.traces.reading import UNITS, Options
from mcra_gym.traces.stamps import DATE, read_stamps
from mcra_gym.traces.table import Table, form

_SPREADSHEET_DATES = (30_000, 60_000)  # days from 1900 to the years 1982 and 2064
_DAYS_TO_1970 = 25_569


@dataclass(eq=False)
class Column:
    table: Table
    index: int
    options: Options
    dates: "Column | None" = None  # for a column of clock times

    @property
    def name(self) -> str:
        return self.table.header[self.index] if self.table.header else ""

    @property
    def label(self) -> str:
        own = self.name or str(self.index + 1)
        return f"{self.dates.label}+{own}" if self.dates else own

    def __str__(self) -> str:
        return f"column {quoted(self.label) if self.name else self.label}"

    @cached_property
    def sample(self) -> pd.Series:
        """The first fields that are not empty."""
        fields = self.table.sample[self.index]
        return fields[fields != ""].rename(str(self))

    @cached_property
    def form(self) -> str:
        """What most fields are. A spreadsheet gives a date the time 00:00:00."""
        days = self.sample.str.removesuffix(" 00:00:00")
        is_named = mentions(self.name, "date|day")  # which alone shows 20250318 to be a date
        is_date = days.str.fullmatch(DATE) & (is_named | ~days.str.isdecimal())
        if len(days) and is_date.all() and not days.str.contains(r"\d days?$").all():
            return "date"
        forms = Counter(filter(None, map(form, self.sample)))
        return max(forms, key=forms.__getitem__) if 2 * forms.total() >= max(len(days), 1) else ""

    @cached_property
    def values(self) -> NDArray[np.float64]:
        """The first numbers, roughly, for telling columns apart. Faults are reported later."""
        if self.form == "number":
            with suppress(InputError):
                fields = self.sample[self.sample.str.fullmatch(NUMBER)]
                return np.array(self.numbers(fields, self.written_unit or "s"), float)
        return np.empty(0)

    @property
    def is_rising(self) -> bool:
        steps = np.diff(self.values)
        return bool(np.all(steps >= 0) and steps.any())

    @property
    def is_row_numbers(self) -> bool:
        """Whether it is the index that pandas or R writes before the columns."""
        is_unnamed = self.table.header and self.name in ("", "Unnamed: 0", "index")
        return bool(is_unnamed and self.index == 0 and self.sample.str.fullmatch(r"\d{1,8}").all())

    @property
    def epoch_unit(self) -> str | None:
        """The unit in which the values are times from 1985 on, counted from 1970."""
        size = np.median(self.values) / 5e17 if len(self.values) else 0
        return next((u for u in ("s", "ms", "us", "ns") if 1 <= size * NANOSECONDS[u] < 10), None)

    @property
    def has_stamps(self) -> bool:
        """Whether it holds clock times, or epoch times under a name like "gateway_time"."""
        is_epoch = mentions(self.name, TIME_WORDS) and self.epoch_unit
        return self.form in ("stamp", "clock") or bool(is_epoch)

    @property
    def written_unit(self) -> str | None:
        """The unit after the first field, as in "12 ms", or else that in the name."""
        first = NUMBER.fullmatch(self.sample.iloc[0]) if len(self.sample) else None
        return (first and first[1]) or named_unit(self.name)

    def time_unit(self) -> str:
        """The unit that the name or the values show."""
        unit, values, hint = self.written_unit, self.values, f"one of {', '.join(UNITS)}"
        if not self.dates and self.sample.str.fullmatch(r"\d+:\d\d").any():
            hint = "iso if these are hours and minutes"
        elif self.form in ("stamp", "clock", "date"):
            return "iso"
        elif unit in UNITS or not len(values):
            return unit if unit in UNITS else "s"
        elif unit is None and self.epoch_unit:
            return self.epoch_unit
        elif unit is None and np.any(values % 1) and np.median(values) < 5e8:
            if unit := self._seconds_or_days():
                return unit
            hint = "days if a spreadsheet wrote these as dates, or to s"
        raise InputError(
            f"{place(self.sample, 0)}: cannot tell the unit of {quoted(self.sample.iloc[0])} in "
            f"{self}. Set {option('unit')} to {hint}"
        )

    def _seconds_or_days(self) -> str | None:
        """The unit of small numbers with fractions, or None if they may be a spreadsheet's days."""
        values, (low, high) = self.values, _SPREADSHEET_DATES
        places = self.sample.str.replace(r".*[.,]", "", regex=True).str.len().max()
        may_be_dates = low < values.min() <= values.max() < high
        if may_be_dates and mentions(self.name, "date|datetime"):
            return "days"
        may_be_clock_times = values.max() < 1 and 7 < places < 18
        return None if (may_be_dates and places > 3) or may_be_clock_times else "s"

    def fields(
        self, first_may_lack: bool = False, any_may_lack: bool = False
    ) -> Iterator[pd.Series]:
        """All the fields, a batch at a time, and with their dates if another column has those."""
        days = self.dates and iter([*self.dates.fields()])
        for fields in self.table.batches(self.index):
            if first_may_lack and re.fullmatch("(?i)|nan?|null", fields.iloc[0]):
                fields.iloc[0] = "0"
            first_may_lack, is_empty = False, fields.to_numpy() == ""
            if is_empty.any() and not any_may_lack:
                raise InputError(
                    f"{place(fields, is_empty.argmax())}: {self} is empty. Keep only the rows of "
                    f"packets, or choose another {option('column')}"
                )
            if days:
                fields = next(days).str.removesuffix(" 00:00:00").to_numpy() + " " + fields
            if not is_empty.all():
                yield fields[~is_empty].rename(str(self))

    def numbers(self, fields: pd.Series, unit: str) -> pd.Series:
        """`fields` as plain numbers, once their decimal mark is certain."""
        mark = self.options.decimal or numerals.shown_mark(self.sample)
        if not (mark := mark or numerals.shown_mark(fields)):
            # Where commas are decimal marks, semicolons separate fields. And 812 beside 1.234
            # looks like a number that was too small for a separator.
            is_mixed = self.table.delimiter and self.sample.str.fullmatch(r"\d{3}").any()
            is_doubtful = self.table.delimiter == ";" or is_mixed or unit == "count"
            numerals.refuse_ambiguous(fields, trusts_points=not is_doubtful)
        return numerals.plain_numbers(fields, mark or ".", unit, bool(self.options.decimal))

    def times(self, unit: str, batches: Iterator[pd.Series]) -> pd.Series:
        """The nanoseconds in `batches` of this column's fields."""
        if unit == "iso":
            return read_stamps(batches, self.options)
        times = pd.concat(
            pd.Series(numerals.nanoseconds(self.numbers(fields, unit), unit), fields.index)
            for fields in batches
        )
        if unit == "days" and times.min() > _SPREADSHEET_DATES[0] * DAY:
            return zones.placed(times - _DAYS_TO_1970 * DAY, self.options.zone)
        return times

    def whole_numbers(self, maximum: int) -> pd.Series:
        return pd.concat(
            pd.Series(numerals.whole_numbers(self.numbers(fields, "count"), maximum), fields.index)
            for fields in self.fields()
        )
