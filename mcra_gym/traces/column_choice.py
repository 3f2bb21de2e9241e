"""Choose the column that the user names, or the only one that can hold the arrivals."""

from contextlib import suppress

import numpy as np

from mcra_gym.support.checks import InputError
from mcra_gym.traces.columns import Column
from mcra_gym.traces.messages import listed, option, quoted
from mcra_gym.traces.names import GAP_WORDS, RECEIVERS, TIME_WORDS, mentions, role, same_name
from mcra_gym.traces.reading import Options
from mcra_gym.traces.slotting import packet_slots


def choose_column(columns: list[Column], options: Options) -> Column:
    if options.column is None:
        found = _candidates(columns, options.holds_counts)
        problem = "cannot tell which column holds the arrivals"
    else:
        found = _requested(columns, options.column)
        problem = f"{'more than one' if found else 'no'} column is called {options.column!r}"
    found = [with_dates(each, columns) for each in found]
    if len(found) > 1 and options.column is None and _give_one_trace(found, options):
        return max(found, key=lambda column: len(column.sample))
    if len(found) == 1:
        return found[0]
    if columns[0].table.is_prose and not columns[0].table.header:
        raise InputError(
            f"line {columns[0].table.sample.index[0]}: cannot tell the time of this line, which "
            f"should open it. Set {option('pattern')} to a regular expression with the time in a "
            r"group, such as 'at (\S+)'"
        )
    raise InputError(
        f"{problem}. Give {option('column')} a name or number from: {_choices(found or columns)}"
    )


def with_dates(column: Column, columns: list[Column]) -> Column:
    """`column`, joined to the column of dates if it has only clock times."""
    if column.form == "clock" and not column.dates:
        dates = [each for each in columns if each.form == "date"]
        dates = [each for each in dates if role(each.name)] or dates
        if len(dates) > 1:
            pairs = " or ".join(f"{each.label}+{column.label}" for each in dates)
            raise InputError(f"several columns hold dates. Set {option('column')} to {pairs}")
        column.dates = dates[0] if dates else None
    return column


def time_columns(columns: list[Column]) -> list[Column]:
    """The columns whose names or values show times, unless they only repeat or date another."""
    times = [each for each in columns if role(each.name) == "time" or each.has_stamps]
    if any(each.has_stamps for each in times):
        times = [each for each in times if each.form != "date"]
    # Such as the time of the export, and those at which gateways heard a packet.
    times = [each for each in times if role(each.name) or each.sample.nunique() > 1] or times
    for received in (rf"({RECEIVERS}) \d+", rf"({RECEIVERS}) [1-9]\d*"):
        times = [each for each in times if not mentions(each.name, received)] or times
    return times


def _requested(columns: list[Column], name: str) -> list[Column]:
    """The columns that `name` may mean: a name, a position from 1, or `date+time`."""
    if (found := _called(columns, name)) or "+" not in name:
        return found
    dates, found = (_called(columns, part) for part in name.split("+", 1))
    if len(dates) != 1 or not found:
        return []
    found[0].dates = dates[0]
    return found


def _called(columns: list[Column], name: str) -> list[Column]:
    position = name.lstrip("0")
    exact = [each for each in columns if name == each.name or position == str(each.index + 1)]
    return exact or [each for each in columns if same_name(each.name, name)]


def _candidates(columns: list[Column], holds_counts: bool | None) -> list[Column]:
    columns = [each for each in columns if each.name or len(each.sample)]
    columns = [each for each in columns if not each.is_row_numbers] or columns
    if len(columns) < 2:
        return columns
    if not columns[0].table.header and not holds_counts:
        return _nameless_times(columns)
    counts = [each for each in columns if role(each.name) == "count" and each.form == "number"]
    amounts = [each for each in columns if role(each.name) == "amount" and each.form == "number"]
    if holds_counts:
        return counts or amounts
    times = time_columns(columns)
    if holds_counts is None and (counts or times):
        # An amount that rises by one in every row only numbers the packets.
        rivals = [each for each in amounts if times and np.any(np.diff(each.values) != 1)]
        if counts or rivals:
            return times + counts + rivals
    if times and not any(each.has_stamps or each.is_rising for each in times):
        # Beside a rising "uptime", a "frame_time" in no order may be a duration.
        rising = [each for each in columns if each.is_rising and mentions(each.name, TIME_WORDS)]
        return times + rising
    return times or [each for each in columns if mentions(each.name, GAP_WORDS)]


def _nameless_times(columns: list[Column]) -> list[Column]:
    """Without a header, a number is a time only if it opens the line."""
    first, stamps = columns[0], time_columns(columns)
    if first.table.is_prose and first.form != "number":
        return stamps[:1] if first.form else []
    has_other_numbers = any(each.form == "number" for each in columns[1:])
    is_time = first.table.is_prose or first.epoch_unit or not (stamps or has_other_numbers)
    return [first, *stamps] if is_time and first.form == "number" else stamps


def _give_one_trace(columns: list[Column], options: Options) -> bool:
    """Whether `columns` of times put every packet that they share into the same slot."""
    if not options.slot_length or options.unit or options.holds not in (None, "times"):
        return False
    if any(role(each.name) in ("count", "amount") for each in columns):
        return False
    fullest = max(columns, key=lambda column: len(column.sample))
    with suppress(InputError):  # what cannot be read is no match
        own = fullest.times(fullest.time_unit(), fullest.fields())
        for other in (each for each in columns if each is not fullest and len(each.sample)):
            theirs = other.times(other.time_unit(), other.fields(any_may_lack=True))
            pair = own[theirs.index], theirs
            ours, others = (packet_slots(each.to_numpy(), options.slot_length) for each in pair)
            if len(theirs) < 2 or not np.array_equal(ours, others):
                return False
        return True
    return False


def _choices(columns: list[Column]) -> str:
    """The columns with their positions."""
    labels = columns[0].table.header or columns[0].table.sample.iloc[0].tolist()
    return listed([f"{each.index + 1} {quoted(labels[each.index])}" for each in columns])
