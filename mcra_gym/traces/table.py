"""Find the header and the first row of data, and stream the fields of a column."""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice, zip_longest

import numpy as np

from mcra_gym.support.checks import InputError
from mcra_gym.traces.columns import (
    GAP_WORDS,
    MISSING,
    Column,
    mentions,
    named_unit,
    role,
    same_name,
)
from mcra_gym.traces.datetimes import DatetimeParser, is_datetime
from mcra_gym.traces.messages import RowError, option, quoted
from mcra_gym.traces.numerals import NUMBER, SUFFIXED, NumberParser
from mcra_gym.traces.reading import Integers

SAMPLE_ROWS, BATCH_ROWS = 1000, 2**14
Row = tuple[int, list[str]]  # the number of a line or record, and its fields
Rows = Iterator[Row]
Record = dict[str, str]  # a JSON record, flattened
Records = Iterator[tuple[int, Record]]
Pattern = tuple[str | bool, ...]

# Loose on purpose: a broken first value must be reported, not skipped as a header.
_MEANT_AS_VALUE = re.compile(r"(?i)[-+−]?\.?\d|(nan|#?n/?a|null|none|-?inf)$")
_SUMMARY_LABEL = re.compile(
    r"(?i)(grand |sub-?)?totals?:?|(sum|average|mean|summe|gesamt|totale|итого|合计|合計):?"
)
_UNIT_FIELD = re.compile(r"-?|[(\[]\D*[)\]]|[mµun]?s|sec|min|dBm?|[kM]?Hz|bytes")


@dataclass
class Table:
    rows: Callable[[], Rows]  # all of them, from the top
    header: list[str] | None
    sample: list[Row]  # the first rows of data
    titles: tuple[Row, ...] = ()
    header_line: int = 0
    delimiter: str = ""
    decimal: str | None = None
    ragged: bool = False  # fields are taken by position, however many a row has
    lines_with_digits: int = 0  # in a text file, which bounds its rows before they are parsed
    row_name: str = "line"  # what messages call a row
    records: Callable[[], Records] | None = None  # of JSON, with all their values
    rounded_columns: frozenset[int] = frozenset()  # a workbook's dates, in whole milliseconds

    @property
    def is_spaced(self) -> bool:
        return self.delimiter.startswith("space")

    @cached_property
    def width(self) -> int:
        return len(self.header) if self.header else _usual_width(self.sample)

    @cached_property
    def columns(self) -> list[Column]:
        names = self.header or [""] * self.width
        mark = "," if self.delimiter == ";" else "."
        columns = [
            Column(index, name, {}, self.decimal, mark, self.row_name)
            for index, name in enumerate(names)
        ]
        for line, fields in self.sample:
            for column, field in zip(columns, fields, strict=False):
                if field:
                    found = SUFFIXED.fullmatch(field)
                    column.fields[line] = found[1] if found else field
                    column.suffix = found[2] if found else column.suffix
        return columns

    def batches(self, column: Column) -> Iterator[tuple[list[int], list[str]]]:
        """The line numbers and fields of `column`, a batch of rows at a time."""
        index, width, start = column.index, self.width, self.sample[0][0]
        day = column.dates.index if column.dates else None
        usual = {_pattern(fields[index:]) for _, fields in self.sample if len(fields) == width}
        lines: list[int] = []
        fields: list[str] = []
        rows, (last_line, last_row) = self.rows(), self.sample[0]
        for line, row in chain(islice((row for row in rows if row[0] >= start), 1), rows):
            if len(row) != width:
                if "".join(row).strip() == "```":  # the end of a block pasted from Markdown
                    continue
                self._check_ragged(line, row, index, usual)
                row = row + [""] * (max(index, day or 0) + 1 - len(row))
            if (field := row[index].strip()) or "".join(row).strip():
                if day is not None:
                    field = f"{row[day].strip().removesuffix(' 00:00:00') or '?'} {field}"
                lines.append(line)
                fields.append(field)
                last_line, last_row = line, row
                if len(fields) == BATCH_ROWS:
                    yield lines, fields
                    lines, fields = [], []
        if not self.is_spaced or self.header:  # logging output has free text, and no summary
            self._check_not_summary(last_line, last_row, index)
        if fields:
            yield lines, fields

    def _check_not_summary(self, line: int, row: list[str], index: int) -> None:
        """Refuse a last row labelled "Total" or the like, whose value would pass for data."""
        for column, field in zip(self.columns, row, strict=False):
            if column.index != index and _SUMMARY_LABEL.fullmatch(label := field.strip()):
                is_usual = [*column.fields.values()].count(label) > len(self.sample) / 2
                if not is_usual:
                    cause = f"{quoted(label)} marks a summary of other rows. Remove this row"
                    raise RowError(line, cause, self.row_name)

    def _check_ragged(self, line: int, row: list[str], index: int, usual: set[Pattern]) -> None:
        """Refuse a row in which an extra or missing field may have moved or cut the value."""
        extra = len(row) - self.width
        if self.ragged or not self.delimiter or index >= len(row):
            return
        if extra > 0 and "".join(row[self.width :]).strip():
            shifts = range(1, min(extra, 20) + 1) if index else range(0)
            halves = ",".join(row[index : index + 2]) if self.delimiter == "," else ""
            cut = bool(re.fullmatch(r"[-+]?(.*:)?\d+,\d[\d.]*", halves))
            if cut and usual:  # a decimal comma moves all later fields by one
                shifted = _pattern(row[index + 1 : self.width + 1])
                cut = any(shifted[1:] == pattern[1:] for pattern in usual)
        elif extra < 0 and self.is_spaced:
            shifts = range(max(extra, -index), 0)
            cut = _pattern([row[index]])[0] not in {pattern[0] for pattern in usual}
        else:
            return
        moved = (row[index + shift : self.width + shift] for shift in shifts)
        if cut or any(_pattern(c) in usual if usual else is_value(c[0].strip()) for c in moved):
            raise RowError(
                line,
                f"the row has {len(row)} fields and the table has {self.width}, so its value may "
                f"be cut or moved. Quote the fields, or set {option('ragged')} to read by position",
            )


def parsed(
    parser: NumberParser | DatetimeParser, lines: list[int], fields: list[str], column: Column
) -> Integers:
    """The values of a batch of fields. The first that cannot be read stops the reading."""
    if (values := parser.parse_batch(fields)) is not None:
        return values
    each = []
    for line, field in zip(lines, fields, strict=True):
        try:
            each.append(parser.parse(field))
        except ValueError as error:
            if MISSING in field:
                raise InputError(
                    f"{column.row_name} {line} has no {quoted(column.label)}. Keep only the "
                    f"records of packets, or choose another {option('column')}"
                ) from None
            cause = f"{quoted(field)} in {column} {error}" if field else f"{column} is empty"
            raise RowError(line, cause, column.row_name) from None
    return np.array(each, dtype=np.int64)


def make_table(rows: Callable[[], Rows], name: str | None, head: Rows | None = None) -> Table:
    """Describe the table in `rows` from its `head`. `name`, if given, is in its header."""
    trimmed = ((line, [field.strip() for field in fields]) for line, fields in head or rows())
    filled = (row for row in trimmed if not re.fullmatch(r"([-=+|: ]{3,})?", "".join(row[1])))
    top = [*islice(filled, SAMPLE_ROWS)]
    index = _known_header([fields for _, fields in top], name)
    if index is None:
        with_values = (index for index, (_, fields) in enumerate(top) if _has_value(fields))
        start = next(with_values, len(top))
        width = len(top[start - 1][1]) if start else 0
        is_ragged = width > 1 and any(len(fields) == width for _, fields in top[start:])
        if not start or (width < _usual_width(top[start:]) and not is_ragged):
            return Table(rows, None, top[start:], tuple(top[:start]))
        index = start - 1
    (line, header), sample = top[index], top[index + 1 :]
    if sample[1:] and all(map(_UNIT_FIELD.fullmatch, units := sample[0][1])) and header[1:]:
        pairs = zip_longest(header, units[: len(header)], fillvalue="")
        header = [f"{name} {unit}" if named_unit(unit) else name for name, unit in pairs]
        sample = sample[1:]
    return Table(rows, header, sample, tuple(top[:index]), line)


def _known_header(rows: list[list[str]], name: str | None) -> int | None:
    """The index of the first row that names a column we look for."""

    def is_header(row: list[str]) -> bool:
        named = (role(c) or mentions(c, GAP_WORDS) or (name and same_name(c, name)) for c in row)
        return not any(map(is_value, row)) and any(named)

    if len(rows) > 1 and rows[1][0] and rows[0] == ["", *map(str, range(len(rows[0]) - 1))]:
        return 0  # pandas numbers the columns that have no name
    first = next((index for index, row in enumerate(rows) if is_header(row)), None)
    if first is None:
        return None
    # A title such as "Arrivals" passes for a header, until a better one follows it.
    for index, row in enumerate(rows[first + 1 :], first + 1):
        if looks_like(row, rows[-1]):
            break
        is_wider = sum(map(bool, rows[first])) < sum(map(bool, row)) == len(rows[-1])
        if is_header(row) or (is_wider and not _has_value(row)):
            return index
    return first


def is_value(field: str) -> bool:
    return bool(NUMBER.fullmatch(field) or SUFFIXED.fullmatch(field)) or is_datetime(field)


def looks_like(row: list[str], data: list[str]) -> bool:
    """Whether `row` has numbers and times in the same places as the row `data`."""
    kinds = [[(is_value(field), is_datetime(field)) for field in fields] for fields in (row, data)]
    return any(map(is_value, row)) and kinds[0] == kinds[1]


def _has_value(row: list[str]) -> bool:
    return any(_MEANT_AS_VALUE.match(field) or is_datetime(field) for field in row)


def _pattern(fields: list[str]) -> Pattern:
    """How the first field is spelled, and which of the others are values."""
    first, *others = (field.strip() for field in fields)
    return re.sub(r"\d+", "9", first), *map(is_value, others)


def _usual_width(rows: list[Row]) -> int:
    widths = Counter(len(fields) for _, fields in rows)
    return max(widths, key=widths.__getitem__, default=0)
