"""Find the header and the first row of data, and stream the cells of a column."""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice, zip_longest

import numpy as np

from mcra_gym.traces.columns import GAPS, Column, mentions, named_unit, role, same_name
from mcra_gym.traces.messages import line_error, option, shown
from mcra_gym.traces.moments import Moments, is_moment
from mcra_gym.traces.numerals import NUMBER, SUFFIXED, Numbers
from mcra_gym.traces.reading import Integers

SAMPLE_ROWS, BATCH_ROWS = 1000, 2**14
Row = tuple[int, list[str]]  # a line number, and the cells
Rows = Iterator[Row]
Shape = tuple[str | bool, ...]

# Loose on purpose: a broken first value must be reported, not skipped as a header.
_MEANT_AS_VALUE = re.compile(r"(?i)[-+−]?\.?\d|(nan|#?n/?a|null|none|-?inf)$")
_UNIT_CELL = re.compile(r"-?|[(\[]\D*[)\]]|[mµun]?s|sec|min|dBm?|[kM]?Hz|bytes")


@dataclass
class Table:
    rows: Callable[[], Rows]  # all of them, from the top
    header: list[str] | None
    sample: list[Row]  # the first rows of data
    titles: tuple[Row, ...] = ()
    header_line: int = 0
    delimiter: str = ""
    decimal: str | None = None
    ragged: bool = False  # cells are taken by position, however many a row has

    @cached_property
    def width(self) -> int:
        return len(self.header) if self.header else _usual_width(self.sample)

    @cached_property
    def columns(self) -> list[Column]:
        names = self.header or [""] * self.width
        mark = "," if self.delimiter == ";" else "."
        columns = [Column(at, name, {}, self.decimal, mark) for at, name in enumerate(names)]
        for line, cells in self.sample:
            for column, cell in zip(columns, cells, strict=False):
                if cell:
                    found = SUFFIXED.fullmatch(cell)
                    column.cells[line] = found[1] if found else cell
                    column.suffix = found[2] if found else column.suffix
        return columns

    def batches(self, column: Column) -> Iterator[tuple[list[int], list[str]]]:
        """The line numbers and cells of `column`, a batch of rows at a time."""
        at, width, start = column.at, self.width, self.sample[0][0]
        day = column.dates.at if column.dates else None
        usual = {_shape(cells[at:]) for _, cells in self.sample if len(cells) == width}
        lines: list[int] = []
        cells: list[str] = []
        rows = self.rows()
        for line, row in chain(islice((row for row in rows if row[0] >= start), 1), rows):
            if len(row) != width:
                if "".join(row).strip() == "```":  # the end of a block pasted from Markdown
                    continue
                self._check_ragged(line, row, at, usual)
                row = row + [""] * (max(at, day or 0) + 1 - len(row))
            if (cell := row[at].strip()) or "".join(row).strip():
                if day is not None:
                    cell = f"{row[day].strip().removesuffix(' 00:00:00') or '?'} {cell}"
                lines.append(line)
                cells.append(cell)
                if len(cells) == BATCH_ROWS:
                    yield lines, cells
                    lines, cells = [], []
        if cells:
            yield lines, cells

    def _check_ragged(self, line: int, row: list[str], at: int, usual: set[Shape]) -> None:
        """Refuse a row in which an extra or missing cell may have moved or cut the value."""
        extra = len(row) - self.width
        if self.ragged or not self.delimiter or at >= len(row):
            return
        if extra > 0 and "".join(row[self.width :]).strip():
            shifts = range(1, min(extra, 20) + 1) if at else range(0)
            halves = ",".join(row[at : at + 2]) if self.delimiter == "," else ""
            cut = bool(re.fullmatch(r"[-+]?(.*:)?\d+,\d[\d.]*", halves))
            if cut and usual:  # if so, the cells after it have all moved by one
                cut = _shape(row[at + 1 : self.width + 1])[1:] in {shape[1:] for shape in usual}
        elif extra < 0 and self.delimiter.startswith("space"):
            shifts = range(max(extra, -at), 0)
            cut = _shape([row[at]])[0] not in {shape[0] for shape in usual}
        else:
            return
        moved = (row[at + shift : self.width + shift] for shift in shifts)
        if cut or any(_shape(c) in usual if usual else is_value(c[0].strip()) for c in moved):
            raise line_error(
                line,
                f"the row has {len(row)} cells and the table has {self.width}, so its value may be "
                f"cut or moved. Quote the cells, or set {option('ragged')} to read by position",
            )


def parsed(parser: Numbers | Moments, lines: list[int], cells: list[str], label: str) -> Integers:
    """The values of a batch of cells. The first that cannot be read stops the reading."""
    if (values := parser.many(cells)) is not None:
        return values
    each = []
    for line, cell in zip(lines, cells, strict=True):
        try:
            each.append(parser.one(cell))
        except ValueError as error:
            cause = f"{shown(cell)} in {label} {error}" if cell else f"{label} is empty"
            raise line_error(line, cause) from None
    return np.array(each, dtype=np.int64)


def make_table(rows: Callable[[], Rows], name: str | None, head: Rows | None = None) -> Table:
    """Describe the table in `rows` from its `head`. `name`, if given, is in its header."""
    trimmed = ((line, [cell.strip() for cell in cells]) for line, cells in head or rows())
    filled = (row for row in trimmed if not re.fullmatch(r"([-=+|: ]{3,})?", "".join(row[1])))
    top = [*islice(filled, SAMPLE_ROWS)]
    at = _known_header([cells for _, cells in top], name)
    if at is None:
        start = next((at for at, (_, cells) in enumerate(top) if _has_value(cells)), len(top))
        width = len(top[start - 1][1]) if start else 0
        is_ragged = width > 1 and any(len(cells) == width for _, cells in top[start:])
        if not start or (width < _usual_width(top[start:]) and not is_ragged):
            return Table(rows, None, top[start:], tuple(top[:start]))
        at = start - 1
    (line, header), sample = top[at], top[at + 1 :]
    if sample[1:] and all(map(_UNIT_CELL.fullmatch, units := sample[0][1])) and header[1:]:
        pairs = zip_longest(header, units[: len(header)], fillvalue="")
        header = [f"{name} {unit}" if named_unit(unit) else name for name, unit in pairs]
        sample = sample[1:]
    return Table(rows, header, sample, tuple(top[:at]), line)


def _known_header(rows: list[list[str]], name: str | None) -> int | None:
    """The index of the first row that names a column we look for."""

    def is_header(row: list[str]) -> bool:
        named = (role(c) or mentions(c, GAPS) or (name and same_name(c, name)) for c in row)
        return not any(map(is_value, row)) and any(named)

    if len(rows) > 1 and rows[1][0] and rows[0] == ["", *map(str, range(len(rows[0]) - 1))]:
        return 0  # pandas numbers the columns that have no name
    first = next((at for at, row in enumerate(rows) if is_header(row)), None)
    if first is None:
        return None
    # A title such as "Arrivals" passes for a header, until a better one follows it.
    for at, row in enumerate(rows[first + 1 :], first + 1):
        if looks_like(row, rows[-1]):
            break
        is_wider = sum(map(bool, rows[first])) < sum(map(bool, row)) == len(rows[-1])
        if is_header(row) or (is_wider and not _has_value(row)):
            return at
    return first


def is_value(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell) or SUFFIXED.fullmatch(cell)) or is_moment(cell)


def looks_like(row: list[str], data: list[str]) -> bool:
    kinds = [[(is_value(cell), is_moment(cell)) for cell in cells] for cells in (row, data)]
    return any(map(is_value, row)) and kinds[0] == kinds[1]


def _has_value(row: list[str]) -> bool:
    return any(_MEANT_AS_VALUE.match(cell) or is_moment(cell) for cell in row)


def _shape(cells: list[str]) -> Shape:
    """How the first cell is spelled, and which of the others are values."""
    return re.sub(r"\d+", "9", cells[0].strip()), *(is_value(cell.strip()) for cell in cells[1:])


def _usual_width(rows: list[Row]) -> int:
    widths = Counter(len(cells) for _, cells in rows)
    return max(widths, key=widths.__getitem__, default=0)
