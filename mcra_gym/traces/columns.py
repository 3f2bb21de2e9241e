"""What the name and the first values of a column say about it."""

import re
import unicodedata
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from mcra_gym.traces.datetimes import DATE, DATETIME, DatetimeParser, is_datetime
from mcra_gym.traces.messages import RowError, option, quoted
from mcra_gym.traces.numerals import AMBIGUOUS_NUMBER, NANOSECONDS, NUMBER, SECOND, NumberParser

UNITS = ("s", "ms", "iso", "count", "us", "ns", "min", "h", "days")

_UNIT_WORDS = {
    "s": "s|secs?|seconds?",
    "ms": "ms|msec|millis|milliseconds?",
    "us": "[uμ]s|usec|micros|microseconds?",
    "ns": "ns|nsec|nanos|nanoseconds?",
    "min": "mins?|minutes",
    "h": "h|hours",
    "days": "days",
    "other": "ticks|slots?",
}
_TIME_NOUNS = "times?|timestamps?|t|ts|datetime|date|epoch|arrival|unix|unixtime|utc"
# A name has a role if it holds a word of the first set, and otherwise only words of the second.
# That keeps out "time on air" and "retry count".
_ROLES = {
    "slot": ("slot|timeslot", "time|index|number|no|id"),
    "count": ("counts?|arrivals|packets", "arrival|packet|n|num|number|of|new|per|slot"),
    "time": (
        "|".join([_TIME_NOUNS, _UNIT_WORDS["s"], _UNIT_WORDS["ms"]]),
        "|".join(["stamp|in|of|iso|rx|packet|frame|event|relative|elapsed", *_UNIT_WORDS.values()]),
    ),
}
GAP_WORDS = r"inter ?(arrival|packet|event|frame)s?|iats?|ipi|gaps?|since (last|prev\w*)|between"
TIME_WORDS = f"{_ROLES['time'][0]}|uptime|asctime|clock|stamp|at|when|received|logged|seen|sent"
TOTAL_WORDS = r"totals?|cum|cumul\w*|cumsum|running|so far"
COUNT_WORDS = rf"{TOTAL_WORDS}|packets|pkts|arrivals|messages|msgs|events|requests|frames|n|cnt|0"
# A whole name such as "num_msgs": one of those words, and beside it only words that fit a count.
COUNT_NAME = (
    rf"^(?=.*\b({COUNT_WORDS})\b)(({COUNT_WORDS}|count|packet|num|number|of|rx|received)\b ?)+$"
)
MISSING = "(missing)"  # the field of a JSON record that lacks the column


def words(name: str) -> list[str]:
    """The words of "Time (ms)", "time_ms" or "timeMs", in lower case."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", unicodedata.normalize("NFKC", name))
    return re.findall(r"[^\W_]+", spaced.casefold())


def mentions(name: str, choices: str) -> bool:
    return bool(re.search(rf"\b(?:{choices})\b", " ".join(words(name))))


def same_name(first: str, second: str) -> bool:
    return ("".join(words(first)) or first) == ("".join(words(second)) or second)


def role(name: str) -> str | None:
    """Whether `name` calls its column a "time", a "count" or a "slot"."""
    for kind, (needed, allowed) in _ROLES.items():
        if mentions(name, needed) and all(mentions(w, f"{needed}|{allowed}") for w in words(name)):
            return kind
    return None


def named_unit(name: str) -> str | None:
    name = re.sub(r"(?i)^min(?=[\W_])", "", name)  # a minimum
    return next((unit for unit, choices in _UNIT_WORDS.items() if mentions(name, choices)), None)


@dataclass(eq=False)
class Column:
    """A column of a table, as far as the first rows show it."""

    index: int
    name: str
    fields: dict[int, str]  # those that are not empty, by line
    decimal: str | None  # the mark that the user stated
    usual_mark: str  # the decimal mark that goes with the delimiter
    row_name: str  # what messages call a row
    suffix: str | None = None  # a unit that was written after the fields
    dates: "Column | None" = None  # for a column of clock times

    @property
    def label(self) -> str:
        name = f"{self.dates.name}+{self.name}" if self.dates else self.name
        return name if self.name else str(self.index + 1)

    def __str__(self) -> str:
        return f"column {quoted(self.label) if self.name else self.label}"

    @cached_property
    def form(self) -> str:
        """What most fields are: a "datetime", a "clock" time, a "date", a "number" or "text"."""
        forms = [_form(field) for field in self.fields.values()]
        return max(dict.fromkeys(forms), key=forms.count, default="number")

    @cached_property
    def by_line(self) -> dict[int, float]:
        """Rough values for telling columns apart. Dates and clock times are in seconds."""
        mark = self._certain_mark or ("," if "," in "".join(self.fields.values()) else ".")
        values, datetimes, numbers = {}, DatetimeParser("dmy"), NumberParser(mark, stated=True)
        are_datetimes = self.form in ("datetime", "clock")
        for line, field in self.fields.items():
            with suppress(ValueError):  # a broken field is reported when the rows are read
                value = datetimes.parse(field) / SECOND if are_datetimes else numbers.decimal(field)
                values[line] = float(value)
        return values

    @property
    def values(self) -> NDArray[np.float64]:
        return np.array([*self.by_line.values()])

    @property
    def is_row_numbers(self) -> bool:
        """Whether it is the index that pandas or R writes before the columns."""
        is_unnamed = self.index == 0 and self.name in ("", "Unnamed: 0", "index")
        return is_unnamed and all(f.isdecimal() and len(f) < 9 for f in self.fields.values())

    @property
    def is_rising(self) -> bool:
        steps = np.diff(self.values)
        return bool(np.all(steps >= 0) and steps.any())

    @property
    def is_evenly_spaced(self) -> bool:
        steps = np.diff(self.values) % 86_400 if self.form != "number" else np.diff(self.values)
        return not len(steps) or bool(steps.min() >= 0.7 * steps.max() >= 0)

    @property
    def epoch_unit(self) -> str | None:
        """The unit in which the values are times from 1985 on, counted from 1970."""
        size = np.median(self.values) / 5e17 if self.by_line and self.form == "number" else 0
        return next((u for u in ("s", "ms", "us", "ns") if 1 <= size * NANOSECONDS[u] < 10), None)

    @property
    def has_timestamps(self) -> bool:
        """Whether it holds dates and times, or epoch times under a name like "gateway_time"."""
        return self.form in ("datetime", "clock") or bool(
            mentions(self.name, TIME_WORDS) and self.epoch_unit
        )

    def numbers(self, unit: str) -> NumberParser:
        """The parser for these fields, once the decimal mark is certain."""
        mark, usual = self._certain_mark, self.usual_mark
        for line, field in self.fields.items():
            is_doubtful = unit == "count" or usual not in field
            if not mark and is_doubtful and AMBIGUOUS_NUMBER.fullmatch(field):
                raise RowError(
                    line,
                    f"cannot tell whether {quoted(field)} has a decimal mark or a thousands "
                    f"separator. Set {option('decimal')} to '.' or ','",
                    self.row_name,
                )
        return NumberParser(mark or usual, bool(self.decimal), unit)

    @cached_property
    def _certain_mark(self) -> str | None:
        """The decimal mark that the user stated, or that a field shows beyond doubt."""
        for field in [] if self.decimal else filter(NUMBER.fullmatch, self.fields.values()):
            if ("," in field or "." in field) and not AMBIGUOUS_NUMBER.fullmatch(field):
                last, other = ",." if field.rfind(",") > field.rfind(".") else ".,"
                return last if field.count(last) == 1 else other
        return self.decimal


def _form(field: str) -> str:
    if DATE.fullmatch(field) and not field.isdecimal():
        return "date"
    if is_datetime(field):
        return "clock" if (found := DATETIME.fullmatch(field)) and not found["date"] else "datetime"
    return "number" if NUMBER.fullmatch(field) else "text"
