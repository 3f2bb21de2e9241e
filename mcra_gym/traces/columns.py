"""Choose the column, its decimal mark and its unit, or say which option must settle them."""

from contextlib import suppress

from mcra_gym.traces.cells import ISO_TIME, NUMBER, TWO_READINGS, Numbers
from mcra_gym.traces.messages import line_error, option, shown
from mcra_gym.traces.names import mentions, named_unit, role, same_name
from mcra_gym.traces.table import Table

UNITS = ("s", "ms", "iso", "count")

_EPOCH_RANGES = {"s": (5 * 10**8, 5 * 10**9), "ms": (5 * 10**11, 5 * 10**12)}  # from 1985 on


def column_number(column: str | int | None) -> int | None:
    """The position that `column` gives, counted from 1, unless it is a name."""
    return int(str(column)) if str(column).isdecimal() else None


def choose_column(table: Table, column: str | int | None, unit: str | None) -> int:
    names, position = table.names, column_number(column)
    if column is None:
        found = _likely_columns(table, unit)
        problem = "cannot tell which column holds the times or counts"
    else:
        found = [at for at, name in enumerate(names) if name == column or at + 1 == position]
        found = found or [at for at, name in enumerate(names) if same_name(name, str(column))]
        problem = f"{'more than one' if found else 'no'} column is called {column!r}"
    if len(found) == 1:
        return found[0]
    row = table.header or table.sample[0]
    listed = ", ".join(f"{at} {shown(cell)}" for at, cell in enumerate(row.cells[:20], 1))
    raise line_error(
        row.line, f"{problem}. Give {option('column')} a name or number from: {listed}"
    )


def slot_column(table: Table, counts: int) -> int | None:
    """The column that numbers the slots of a count log, if there is one."""
    slots = (at for at, name in enumerate(table.names) if role(name) == "slot" and at != counts)
    return next(slots, None)


def choose_numbers(table: Table, column: int, unit: str | None, decimal: str | None) -> Numbers:
    return Numbers(decimal or _decimal_mark(table, column, unit), stated=bool(decimal))


def choose_unit(table: Table, column: int, decimal: str | None) -> str:
    name, values = table.names[column], table.values(column)
    if _holds_iso(table, column):
        return "iso"
    if role(name) == "count":
        return "count"
    named = named_unit(name)
    if named in UNITS:
        return named
    spelling, numbers = choose_numbers(table, column, None, decimal), []
    for _, cell in values:
        with suppress(ValueError):  # reading the rows reports it
            numbers.append(spelling.parse(cell))
    if not numbers:
        return "s" if not values or NUMBER.fullmatch(values[0][1]) else "iso"
    if named is None:
        typical = sorted(numbers)[len(numbers) // 2]
        for unit, (low, high) in _EPOCH_RANGES.items():
            if low <= typical < high:
                return unit
        if typical < _EPOCH_RANGES["s"][0] and any(value != int(value) for value in numbers):
            return "s"
    line, cell = values[0]
    raise line_error(
        line,
        f"cannot tell the unit of {shown(cell)} in column {shown(name) if name else column + 1}. "
        f"Set {option('unit')} to s or ms for a row per packet, or to count for a row per slot. "
        "Times in any other unit must be converted first",
    )


def _likely_columns(table: Table, unit: str | None) -> list[int]:
    names = table.names
    columns = [at for at in range(len(names)) if names[at] or table.values(at)]
    roles = ("time", "count") if unit is None else ("count",) if unit == "count" else ("time",)
    named = [at for at in columns if role(names[at]) in roles]
    stamped = [at for at in columns if unit != "count" and _holds_stamps(table, at)]
    if any(role(names[at]) == "time" for at in named):
        return named
    if named or stamped:
        return named + stamped
    # Under several lines of text, the last may be a broken row and not the header.
    unsure = table.header and table.titles and table.titles[-1].line == table.header.line - 1
    return [] if unsure else columns


def _holds_stamps(table: Table, column: int) -> bool:
    """Whether a column holds dates, or epoch times under a name such as "gateway_time"."""
    whole_parts = (cell.replace(",", ".").partition(".")[0] for _, cell in table.values(column))
    is_epoch = any(part.isdecimal() and len(part) in (10, 13) for part in whole_parts)
    return _holds_iso(table, column) or (is_epoch and mentions(table.names[column], "time"))


def _holds_iso(table: Table, column: int) -> bool:
    values = table.values(column)
    return 2 * sum(bool(ISO_TIME.match(cell)) for _, cell in values) > len(values)


def _decimal_mark(table: Table, column: int, unit: str | None) -> str:
    marked = [
        (line, cell)
        for line, cell in table.values(column)
        if NUMBER.fullmatch(cell) and ("," in cell or "." in cell)
    ]
    for _, cell in marked:
        if not TWO_READINGS.fullmatch(cell):
            last, other = ",." if cell.rfind(",") > cell.rfind(".") else ".,"
            return last if cell.count(last) == 1 else other
    usual = "," if table.delimiter == ";" else "."
    for line, cell in marked:
        if unit == "count" or usual not in cell:
            raise line_error(
                line,
                f"cannot tell whether {shown(cell)} has a decimal mark or a thousands separator. "
                f"Set {option('decimal')} to '.' or ','",
            )
    return usual
