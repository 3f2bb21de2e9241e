"""Find the delimiter, the header and the first row of data in the head of a file."""

import csv
import io
import re
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple, TextIO

from mcra_gym.checks import InputError
from mcra_gym.traces.cells import ISO_TIME, NUMBER
from mcra_gym.traces.files import HEAD_SIZE
from mcra_gym.traces.messages import line_error, option, shown
from mcra_gym.traces.names import role, same_name

_DELIMITERS = "\t;|,"  # the comma loses ties, as it may be a decimal mark
_SAMPLE_ROWS = 1000
# Loose on purpose: a broken first value must be reported, not skipped as a header.
_MEANT_AS_VALUE = re.compile(r"(?i)[-+−]?\.?\d|(nan|#?n/?a|null|none|-?inf)$")


class Row(NamedTuple):
    line: int
    cells: list[str]

    def filled(self) -> int:
        return sum(map(bool, self.cells))

    def has_value(self) -> bool:
        return any(_MEANT_AS_VALUE.match(cell) for cell in self.cells)

    def pattern(self) -> list[tuple[bool, bool]]:
        """For each cell, whether it is a number and whether it is a date and time."""
        return [(bool(NUMBER.fullmatch(cell)), bool(ISO_TIME.match(cell))) for cell in self.cells]

    def has_clean_value(self) -> bool:
        return any(map(any, self.pattern()))


@dataclass(frozen=True)
class Table:
    delimiter: str
    titles: list[Row]
    header: Row | None
    sample: list[Row]  # the first rows of data

    @property
    def names(self) -> list[str]:
        """One name for each column, empty if the file gives none."""
        return self.header.cells if self.header else [""] * _usual_width(self.sample)

    def values(self, column: int) -> list[tuple[int, str]]:
        """The line and text of the sample's filled cells in `column`."""
        return [
            (line, cells[column])
            for line, cells in self.sample
            if column < len(cells) and cells[column]
        ]


def find_table(file: TextIO, delimiter: str | None, decimal: str | None, name: str | None) -> Table:
    """Describe the table in `file`. `name`, if given, is a column that its header has."""
    head = file.read(HEAD_SIZE)
    if head.count("\0") > len(head) / 4:
        raise line_error(1, f"this is not text. If it should be, set {option('encoding')}")
    if len(head) == HEAD_SIZE:
        head = head[: max(head.rfind("\n"), head.rfind("\r")) + 1] or head
    tables = [_table(head, candidate, name) for candidate in delimiter or _DELIMITERS]
    table = max(tables, key=lambda table: _plausibility(table, decimal))
    if not table.sample:
        raise InputError("found no rows with a time or a count")
    for title in table.titles:
        if _looks_like(title, table.sample[0]):
            raise line_error(
                title.line,
                f"{shown(table.delimiter.join(title.cells))} looks like data, but is above the "
                f"header on line {(table.header or table.sample[0]).line}. Remove one of the two",
            )
    return table


def _table(head: str, delimiter: str, name: str | None) -> Table:
    rows = _rows(head, delimiter)
    at = _known_header(rows, name)
    if at is not None:
        return Table(delimiter, rows[:at], rows[at], rows[at + 1 :])
    start = next((at for at, row in enumerate(rows) if row.has_value()), len(rows))
    above, sample = rows[:start], rows[start:]
    if above and sample and len(above[-1].cells) >= _usual_width(sample):
        return Table(delimiter, above[:-1], above[-1], sample)
    return Table(delimiter, above, None, sample)


def _known_header(rows: list[Row], name: str | None) -> int | None:
    """The index of the first row that names a column we look for."""

    def is_header(row: Row) -> bool:
        return not row.has_clean_value() and any(
            role(cell) or (name and same_name(cell, name)) for cell in row.cells
        )

    first = next((at for at, row in enumerate(rows) if is_header(row)), None)
    if first is None:
        return None
    # A title such as "Arrivals" passes for a header, until a better one follows it.
    for at, row in enumerate(rows[first + 1 :], first + 1):
        if _looks_like(row, rows[-1]):
            break
        is_wider = rows[first].filled() < row.filled() == len(rows[-1].cells)
        if is_header(row) or (is_wider and not row.has_value()):
            return at
    return first


def _rows(head: str, delimiter: str) -> list[Row]:
    reader = csv.reader(io.StringIO(head, newline=""), delimiter=delimiter, skipinitialspace=True)
    rows: list[Row] = []
    line = 1
    try:
        for cells in reader:
            if any(trimmed := [cell.strip() for cell in cells]):
                rows.append(Row(line, trimmed))
            if len(rows) == _SAMPLE_ROWS:
                break
            line = reader.line_num + 1
    except csv.Error:
        rows.append(Row(line, ["0"]))  # counts as data, so that reading it reports the fault
    return rows


def _looks_like(row: Row, data: Row) -> bool:
    return row.has_clean_value() and row.pattern() == data.pattern()


def _usual_width(rows: list[Row]) -> int:
    widths = Counter(len(row.cells) for row in rows)
    return max(widths, key=widths.__getitem__, default=0)


def _plausibility(table: Table, decimal: str | None) -> tuple[bool, bool, bool, int]:
    """A sort key that favours a header which splits, then rows as wide as the header."""
    width = len(table.names)
    splits = width > 1 and (table.delimiter != decimal or table.header is not None)
    fitting = sum(len(row.cells) == width and row.has_clean_value() for row in table.sample)
    named = table.header is not None
    return named and splits, named and fitting > 0, splits and fitting > 0, fitting
