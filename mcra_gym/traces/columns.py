"""What the name and the first values of a column say about it."""

import re
import unicodedata
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from mcra_gym.traces.messages import line_error, option, shown
from mcra_gym.traces.moments import DATE, MOMENT, Moments, is_moment
from mcra_gym.traces.numerals import NANOSECONDS, NUMBER, SECOND, TWO_READINGS, Numbers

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
_TIME = "times?|timestamps?|t|ts|datetime|date|epoch|arrival|unix|unixtime|utc"
# A name has a role if it holds a word of the first set, and otherwise only words of the second.
# That keeps out "time on air" and "retry count".
_ROLES = {
    "slot": ("slot|timeslot", "time|index|number|no|id"),
    "count": ("counts?|arrivals|packets", "arrival|packet|n|num|number|of|new|per|slot"),
    "time": (
        "|".join([_TIME, _UNIT_WORDS["s"], _UNIT_WORDS["ms"]]),
        "|".join(["stamp|in|of|iso|rx|packet|frame|event|relative|elapsed", *_UNIT_WORDS.values()]),
    ),
}
GAPS = r"inter ?(arrival|packet|event|frame)s?|iats?|ipi|gaps?|since (last|prev\w*)|between"
TIMELY = f"{_ROLES['time'][0]}|uptime|asctime|clock|stamp|at|when|received|logged|seen|sent"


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
    at: int
    name: str
    cells: dict[int, str]  # the first filled ones, by line
    decimal: str | None  # the mark that the user stated
    usual_mark: str
    suffix: str | None = None  # a unit that was written after the cells
    dates: "Column | None" = None  # for a column of clock times

    @property
    def label(self) -> str:
        name = f"{self.dates.name}+{self.name}" if self.dates else self.name
        return name if self.name else str(self.at + 1)

    def __str__(self) -> str:
        return f"column {shown(self.label) if self.name else self.label}"

    @cached_property
    def form(self) -> str:
        """What most cells are: a "stamp" of date and time, a "clock", a "date", or a "number"."""
        forms = [_form(cell) for cell in self.cells.values()]
        return max(dict.fromkeys(forms), key=forms.count, default="number")

    @cached_property
    def by_line(self) -> dict[int, float]:
        """Rough values for telling columns apart. Dates and clock times are in seconds."""
        mark = self._sure_mark or ("," if "," in "".join(self.cells.values()) else ".")
        values, moments, numbers = {}, Moments("dmy"), Numbers(mark, stated=True)
        for line, cell in self.cells.items():
            with suppress(ValueError):  # reading the rows reports it
                timed = self.form in ("stamp", "clock")
                values[line] = moments.one(cell) / SECOND if timed else float(numbers.decimal(cell))
        return values

    @property
    def values(self) -> NDArray[np.float64]:
        return np.array([*self.by_line.values()])

    @property
    def advances(self) -> bool:
        steps = np.diff(self.values)
        return bool(np.all(steps >= 0) and steps.any())

    @property
    def is_even(self) -> bool:
        steps = np.diff(self.values) % 86_400 if self.form != "number" else np.diff(self.values)
        return not len(steps) or bool(steps.min() >= 0.7 * steps.max() >= 0)

    @property
    def epoch_unit(self) -> str | None:
        """The unit in which the values are times from 1985 on, counted from 1970."""
        size = np.median(self.values) / 5e17 if self.by_line and self.form == "number" else 0
        return next((u for u in ("s", "ms", "us", "ns") if 1 <= size * NANOSECONDS[u] < 10), None)

    @property
    def is_stamped(self) -> bool:
        """Whether it holds dates and times, or epoch times under a name like "gateway_time"."""
        return self.form in ("stamp", "clock") or bool(
            mentions(self.name, TIMELY) and self.epoch_unit
        )

    def numbers(self, unit: str) -> Numbers:
        """The parser for these cells, once the decimal mark is certain."""
        mark, usual = self._sure_mark, self.usual_mark
        for line, cell in self.cells.items():
            if not mark and TWO_READINGS.fullmatch(cell) and (unit == "count" or usual not in cell):
                raise line_error(
                    line,
                    f"cannot tell whether {shown(cell)} has a decimal mark or a thousands "
                    f"separator. Set {option('decimal')} to '.' or ','",
                )
        return Numbers(mark or usual, bool(self.decimal), unit)

    @cached_property
    def _sure_mark(self) -> str | None:
        for cell in [] if self.decimal else filter(NUMBER.fullmatch, self.cells.values()):
            if ("," in cell or "." in cell) and not TWO_READINGS.fullmatch(cell):
                last, other = ",." if cell.rfind(",") > cell.rfind(".") else ".,"
                return last if cell.count(last) == 1 else other
        return self.decimal


def _form(cell: str) -> str:
    if DATE.fullmatch(cell) and not cell.isdecimal():
        return "date"
    if is_moment(cell):
        return "clock" if (found := MOMENT.fullmatch(cell)) and not found["date"] else "stamp"
    return "number" if NUMBER.fullmatch(cell) else "text"
