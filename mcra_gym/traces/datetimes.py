"""Turn dates and clock times into exact nanoseconds."""

import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime
from functools import lru_cache

import numpy as np

from mcra_gym.support.checks import InputError
from mcra_gym.traces.messages import option, quoted
from mcra_gym.traces.numerals import DAY, MAX_TIME, SECOND
from mcra_gym.traces.reading import Integers

DATE_ORDERS = ("dmy", "mdy", "ymd")
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
DATE = re.compile(
    r"(?i:\d{1,4}[-/.]\d\d?[-/.]\d{1,4}|\d{8}|\d{1,5} days?"
    r"|(?P<weekday>(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6},? )?"
    rf"(?:\d\d?\.?[-/ ]{_MONTH}|{_MONTH}  ?\d\d?)(?:,?[-/ ]\d{{4}}|[-/]\d\d)?)"
)
DATETIME = re.compile(
    rf"(?:(?P<date>{DATE.pattern})(?:[Tt_:]|,?\s\s?))?"
    r"(?P<hour>\d{1,5}):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d)(?:[.,](?P<part>\d+))?)?"
    r"(?:\s?(?P<half>[AaPp])[Mm])?(?: ?(?P<zone>(?i:z|utc|gmt)|(?:[CEW]ES?|[ECMP][SD]|[BIJ]S)T))?"
    r"(?P<offset>[-+]\d\d(?::?\d\d)?| [-+][01]\d:?[034][05])?(?(weekday)(?P<year> \d{4})?)"
)
ISO_TIME = re.compile(r"\d{4}-?\d\d-?\d\d[Tt ]\d\d[-+:.,\d]*(?i: ?z| ?utc| ?gmt)?")
_ISO_WITHOUT_ZONE = r"(?:19|20)\d\d-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:\.\d{1,9}+)?+"
_NO_YEAR = 1904  # stands in where a date gives none


def is_datetime(field: str) -> bool:
    return bool(DATETIME.fullmatch(field) or ISO_TIME.fullmatch(field))


@dataclass
class DatetimeParser:
    """A parser of times, with or without dates, which must all be of one style."""

    order: str = ""  # of dates that do not begin with the year
    style: str | None = None

    def parse(self, field: str) -> int:
        found = DATETIME.fullmatch(field)
        if not found and ISO_TIME.fullmatch(field):
            with suppress(ValueError):
                compact = datetime.fromisoformat(re.sub(r"(?i) ?(z|utc|gmt)$", "Z", field))
                found = DATETIME.fullmatch(compact.isoformat())
        if not found:
            raise ValueError(
                "is not an ISO 8601 date and time, such as 2024-05-31T12:00Z, or alike"
            )
        day, _, hours, minutes, seconds, part, half, zone, offset, year = found.groups("")
        hour, zone = int(hours), zone.upper()
        if (half and not 0 < hour <= 12) or (day and hour > 23):
            raise ValueError("has no valid hour")
        hour = hour % 12 + 12 * (half in "Pp") if half else hour
        known = offset or zone in ("Z", "UTC", "GMT")
        style = f"{'a' if known else zone or 'no'} time zone and {'a' if day else 'no'} date"
        self.style = self.style or style
        if style != self.style:
            raise ValueError(f"has {style}, and the times above it have {self.style}")
        minute = hour * 60 + int(minutes)
        if offset := offset.strip().replace(":", ""):
            minute -= int(offset[:3]) * 60 + int(offset[0] + (offset[3:] or "0"))
        time = (minute * 60 + int(seconds or 0)) * SECOND + int(part[:9].ljust(9, "0"))
        if abs(time := time + (_days(day + year, self.order) * DAY if day else 0)) > MAX_TIME:
            raise ValueError("is outside the years 1824 to 2115")
        return time

    def parse_batch(self, fields: list[str]) -> Integers | None:
        """The fast path for ISO times of one zone, or None if a field needs `parse`."""
        with suppress(ValueError):
            first, text = self.parse(fields[0]), "\n".join(fields) + "\n"
            zone = re.sub(f"^{_ISO_WITHOUT_ZONE}", "", fields[0]) + "\n"
            if re.fullmatch(r"(Z| UTC|[-+][\d:]+)?\n", zone) and re.fullmatch(
                f"(?:{_ISO_WITHOUT_ZONE}{re.escape(zone)}){{{len(fields)}}}+", text
            ):
                times = np.array(text.split(zone)[:-1], "datetime64[ns]").view(np.int64)
                return times + (first - int(times[0]))
        return None


@lru_cache(4096)
def _days(text: str, order: str) -> int:
    """The days from 1970 to the date `text`."""
    parts = re.findall(r"\d+", re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", text))
    if re.fullmatch(r"(?i)\d+ days?", text):
        return int(parts[0])
    try:
        if re.search("(?i)[a-z]", text):
            from dateutil.parser import parse  # type: ignore[import-untyped]

            day: date = parse(text, default=datetime(_NO_YEAR, 1, 1), dayfirst=True).date()
        else:
            by = dict(zip("ymd" if len(parts[0]) == 4 else order, parts, strict=True))
            year = {4: "%Y", 2: "%y"}[len(by["y"])]
            day = datetime.strptime("{y} {m} {d}".format(**by), f"{year} %m %d").date()
    except (ValueError, KeyError, OverflowError):
        raise ValueError("has no valid ISO 8601 or calendar date") from None
    return (day - date(1970, 1, 1)).days


def date_order(fields: Iterable[str], given: str | None) -> str:
    """The order of day, month and year in `fields`. Orders that space them alike count as one."""
    found = filter(None, map(DATETIME.fullmatch, fields))
    dates = [*dict.fromkeys(each["date"] + (each["year"] or "") for each in found if each["date"])]
    readings = {}
    for order in [given] if given else DATE_ORDERS:
        with suppress(ValueError):
            days = np.array([_days(text, order) for text in dates])
            if np.ptp(days) < 20 * 366:
                readings[order] = days
    if any(days.min() < _days("1 Mar", "dmy") <= days.max() for days in readings.values()):
        raise InputError("dates without a year cannot span February's end or New Year. Add it")
    if "dmy" in readings and all("." in text for text in dates):
        readings.pop("mdy", None)  # dates with dots never begin with the month
    if len({tuple(days - days[0]) for days in readings.values()}) > 1:
        raise InputError(
            f"the dates from {quoted(dates[0])} to {quoted(dates[-1])} can be read in several "
            f"ways. Set {option('date_order')} to {' or '.join(readings)}"
        )
    return next(iter(readings), given or "dmy")  # if none fits, reading the rows reports where


def across_midnight(times: Integers, overnight: bool | None) -> Integers:
    """Times of day, with a day added wherever the clock has passed midnight."""
    steps, hour = np.diff(times), DAY // 24
    # A step back of up to an hour is taken for unsorted rows, and a longer one for a new day.
    onward = (steps + hour) % DAY - hour
    unsure = overnight is None and times.max() < DAY and np.any(steps < 0)
    if overnight or (unsure and np.all(onward <= hour)):
        return np.concatenate([[0], onward.cumsum()])
    if unsure and steps.min() < -hour:
        raise InputError(
            "the clock goes back, and the log has no dates. Set --overnight (overnight=True in "
            "Python) if a new day begins there, or --no-overnight (False) if the rows are unsorted"
        )
    return times
