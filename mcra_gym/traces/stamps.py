"""Turn dates and clock times into exact nanoseconds."""

import re
from collections.abc import Iterator
from itertools import chain

import numpy as np
import pandas as pd

from mcra_gym.support.checks import InputError
from mcra_gym.traces import zones
from mcra_gym.traces.messages import option, quoted, refuse_first
from mcra_gym.traces.numerals import DAY, HOUR, SECOND, all_match
from mcra_gym.traces.reading import DATE_ORDERS, Integers, Options

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
_WEEKDAY = r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6},? "
DATE = re.compile(
    r"(?i:\d{1,4}[-/.]\d\d?[-/.]\d{1,4}|\d\d[-/]\d\d|\d{8}|\d{1,5} days?"
    rf"|(?P<weekday>{_WEEKDAY})?(?:\d{{4}}[-/ ])?"
    rf"(?:\d\d?\.?[-/ ]{_MONTH}|{_MONTH}[-/ ] ?\d\d?)(?:,?[-/ ]\d{{4}}|[-/]\d\d)?)"
)
# The parts of a time. In 00:05.250 the fraction shows that there are no hours.
STAMP = re.compile(
    rf"(?:(?P<date>{DATE.pattern})(?:[Tt_:]|,?\s\s?))?"
    r"(?P<clock>\d{1,5}:[0-5]\d(?::[0-5]\d(?:[.,]\d+)?|(?(date)|(?:\.\d+)?)))"
    r"(?:\s?(?P<half>[AaPp])\.?[Mm]\.?)?"
    r"(?: ?(?P<zone>(?i:z|utc|gmt)|(?:[CEW]ES?|[ECMP][SD]|[BIJ]S)T))?"
    r"(?P<offset>[-+]\d\d(?::?\d\d)?| [-+][01]\d:?[034][05])?(?(weekday)(?P<year> \d{4})?)"
)
_ISO = r"(?:19|20)\d\d(?:-\d\d-\d\d[T ]\d\d:\d\d(?::|\b)|\d{4}T\d{4})(?:\d\d(?:\.\d++)?+)?+(?<!:)"
_ISO_ZONE = r"(?:Z|[-+]\d\d(?::?\d\d)?+)"
ISO = re.compile(f"{_ISO}({_ISO_ZONE})?")

_NO_YEAR = 1904  # stands in where a date gives none
_CLEAR_FORMATS = ("%Y %m %d", "%Y%m%d", "%d %b %Y", "%b %d %Y", "%Y %b %d", "%d %b %y", "%b %d %y")
_FORMATS = {
    "dmy": ("%d %m %Y", "%d %m %y", *_CLEAR_FORMATS),
    "mdy": ("%m %d %Y", "%m %d %y", *_CLEAR_FORMATS),
    "ymd": ("%y %m %d", *_CLEAR_FORMATS),
}


def read_stamps(batches: Iterator[pd.Series], options: Options) -> pd.Series:
    """The times in `batches` of fields, which must all have the style of the first."""
    sample = next(batches)
    batches = chain([sample], batches)
    if all_match(sample, _ISO + _ISO_ZONE):
        return pd.concat(_iso_times(fields, _ISO + _ISO_ZONE) for fields in batches)
    if all_match(sample, _ISO):
        return zones.placed(pd.concat(_iso_times(fields, _ISO) for fields in batches), options.zone)
    first = _parts(sample.iloc[:1], options).iloc[0]
    times, codes = [], []
    dates: dict[str, tuple[int, int]] = {}  # each date's code and first line
    for fields in batches:
        parts = _parts(fields, options)
        cause = f"differs from the times above it, which have {first['style']}"
        refuse_first(fields, parts["style"] != first["style"], cause)
        times.append(_times_of_day(fields, parts))
        for line, date in parts["date"].drop_duplicates().items():
            dates.setdefault(date, (len(dates), line))
        codes.append(parts["date"].map(lambda date: dates[date][0]).to_numpy(np.int32))
    of_day = pd.concat(times)
    if not first["date"]:
        return _across_midnight(of_day, first["clock"], options)
    lines = pd.Index([line for _, line in dates.values()], name=sample.index.name)
    days, *other_readings = _days(pd.Series([*dates], lines, object, sample.name), options)
    dated = of_day + days[np.concatenate(codes)] * DAY
    if first["zone"] or "day" in first["date"].partition(" ")[2]:  # the latter are durations
        return dated
    shifts = [int(other[0] - days[0]) * DAY for other in other_readings]
    if (day := pd.Timestamp(days[0] * DAY)).year == _NO_YEAR:
        if options.zone not in (None, "UTC"):
            raise InputError(f"{option('zone')} needs dates with their year")
        shifts = [(day + pd.DateOffset(years=years) - day).value for years in range(116, 128)]
    return zones.placed(dated, options.zone, shifts)


def _iso_times(fields: pd.Series, pattern: str) -> pd.Series:
    if not all_match(fields, pattern):
        zone = "no" if pattern == _ISO else "a"
        cause = f"differs from the times above it, which are ISO 8601 with {zone} time zone"
        refuse_first(fields, ~fields.str.fullmatch(pattern), cause)
    times = pd.to_datetime(fields, format="ISO8601", utc=True, errors="coerce", cache=False)
    refuse_first(fields, times.isna(), "is no valid ISO 8601 date and time")
    return times.dt.as_unit("ns").astype("int64")


def _parts(fields: pd.Series, options: Options) -> pd.DataFrame:
    """The groups of `STAMP` in each field, and its style in words."""
    matches = [STAMP.fullmatch(field) for field in fields.tolist()]
    cause = "is not an ISO 8601 date and time, such as 2024-05-31T12:00Z, or alike"
    refuse_first(fields, [not match for match in matches], cause)
    groups = [match.groups("") for match in matches if match]
    parts = pd.DataFrame(groups, fields.index, [*STAMP.groupindex], object)
    is_fixed = (parts["offset"] != "") | parts["zone"].str.upper().isin(["Z", "UTC", "GMT"])
    # An abbreviation such as CET has no agreed offset, so it may only be the same in every row.
    parts["zone"] = np.where(is_fixed, "a", "" if options.zone else parts["zone"])
    parts["date"] += parts["year"]
    kind = np.where(parts["date"] != "", " time zone and a date", " time zone and no date")
    parts["style"] = parts["zone"].where(parts["zone"] != "", "no") + kind
    return parts


def _times_of_day(fields: pd.Series, parts: pd.DataFrame) -> pd.Series:
    """Nanoseconds since the midnight in UTC that has the same date."""
    clocks = [_with_hours_and_seconds(clock) for clock in parts["clock"].tolist()]
    times = pd.to_timedelta(clocks, errors="coerce").as_unit("ns").to_numpy().view(np.int64)
    is_bad = (times < 0) | ((parts["date"] != "") & (times >= DAY))
    if (has_half := (parts["half"] != "").to_numpy()).any():
        is_bad |= has_half & ((times < HOUR) | (times >= 13 * HOUR))
        is_late = parts["half"].isin(["P", "p"]).to_numpy()
        times = np.where(has_half, times % (12 * HOUR) + 12 * HOUR * is_late, times)
    refuse_first(fields, is_bad, "has no valid hour")
    offsets = {text: _offset(text) for text in parts["offset"].unique()}
    return times - parts["offset"].map(offsets).astype("int64")


def _with_hours_and_seconds(clock: str) -> str:
    whole, _, fraction = clock.replace(",", ".").partition(".")
    if whole.count(":") == 1:
        whole = f"0:{whole}" if fraction else f"{whole}:00"
    return f"{whole}.{fraction[:9] or 0}"


def _offset(text: str) -> int:
    digits = re.sub(r"\D", "", text).ljust(4, "0")
    return (int(digits[:2]) * 60 + int(digits[2:])) * (-60 if "-" in text else 60) * SECOND


def _days(dates: pd.Series, options: Options) -> list[Integers]:
    """The days from 1970 to `dates`, in each order that fits. These must space them alike."""
    if dates.str.fullmatch(r"\d+ days?").all():
        return [dates.str.split().str[0].to_numpy(np.int64)]
    text, orders = dates.map(_spaced_date), [options.date_order]
    if not options.date_order:  # dates with dots never begin with the month
        orders = ["dmy", "ymd"] if dates.str.contains(".", regex=False).all() else [*DATE_ORDERS]
    attempts = {order: _days_in_order(text, str(order)) for order in orders}
    best = min(attempts.values(), key=lambda days: days.isna().sum())
    refuse_first(dates, best.isna(), f"is no valid date. Check {option('date_order')}")
    readings = {
        order: days.to_numpy(np.int64)
        for order, days in attempts.items()
        if days.notna().all() and days.max() - days.min() < 20 * 366
    }
    march = (pd.Timestamp(_NO_YEAR, 3, 1) - pd.Timestamp(0)).days
    if any(days.min() < march <= days.max() for days in readings.values()):
        raise InputError("dates without a year cannot span February's end or New Year. Add it")
    is_placed = options.zone not in (None, "UTC")  # then the very day matters
    if len({tuple(days if is_placed else days - days[0]) for days in readings.values()}) > 1:
        raise InputError(
            f"the dates from {quoted(dates.iloc[0])} to {quoted(dates.iloc[-1])} can be read in "
            f"several ways. Set {option('date_order')} to {' or '.join(map(str, readings))}"
        )
    return [*readings.values()] or [best.to_numpy(np.int64)]  # whose span is refused later


def _spaced_date(date: str) -> str:
    """The parts of `date` between spaces, so that "Tue, March 18" gives "mar 18 1904"."""
    parts = re.findall(r"\d+|(?<![a-z])[a-z]{3}", re.sub(_WEEKDAY, "", date.lower()))
    return " ".join([*parts, str(_NO_YEAR)] if len(parts) == 2 else parts)


def _days_in_order(text: pd.Series, order: str) -> pd.Series:
    days = pd.Series(np.nan, text.index)
    for spelling in _FORMATS[order]:
        dates = pd.to_datetime(text, format=spelling, errors="coerce")
        dates = dates.where(dates.dt.year.between(_NO_YEAR, 2100))
        days = days.fillna((dates - pd.Timestamp(1970, 1, 1)).dt.days)
    return days


def _across_midnight(times: pd.Series, first_clock: str, options: Options) -> pd.Series:
    """Times of day, with a day added wherever the clock has passed midnight."""
    if options.zone:
        raise InputError(f"{option('zone')} needs dates, and the log has only clock times")
    steps, overnight = np.diff(times), options.overnight
    if re.fullmatch(r"\d+:\d\d\.\d+", first_clock) and overnight is not False:
        refuse_first(
            times.iloc[1:],
            steps < -60 * SECOND,
            "the minutes go back, and the log has no hours. Export it with them, or set "
            "--no-overnight (overnight=False in Python) if the rows are unsorted",
        )
    # A step back of up to an hour is taken for unsorted rows, and a longer one for a new day.
    onward = (steps + HOUR) % DAY - HOUR
    is_unsure = overnight is None and times.max() < DAY and np.any(steps < 0)
    if overnight or (is_unsure and np.all(onward <= HOUR)):
        return pd.Series(np.concatenate([[0], onward.cumsum()]), times.index)
    refuse_first(
        times.iloc[1:],
        is_unsure & (steps < -HOUR),
        "the clock goes back, and the log has no dates. Set --overnight (overnight=True in "
        "Python) if a new day begins there, or --no-overnight (False) if the rows are unsorted",
    )
    return times
