"""Stream the rows of a table as integers, and stop at the first row that cannot be read."""

import csv
from collections.abc import Iterator
from itertools import islice
from typing import TextIO

import numpy as np

from mcra_gym.traces.cells import Parser
from mcra_gym.traces.messages import line_error, option, shown
from mcra_gym.traces.table import Row, Table
from mcra_gym.traces.trace import Integers

BATCH_ROWS = 2**14


def read_batches(
    file: TextIO, table: Table, column: int, parser: Parser
) -> Iterator[tuple[Integers, Integers]]:
    """Yield the line numbers and the values of `column`, a batch of rows at a time."""
    label = f"column {shown(name) if (name := table.names[column]) else column + 1}"
    for lines, cells in _cell_batches(file, table, column):
        values = parser.batch.convert(cells) if parser.batch else None
        if values is None:
            values = _parse_each(lines, cells, parser, label)
        yield np.array(lines, dtype=np.int64), values


def _parse_each(lines: list[int], cells: list[str], parser: Parser, label: str) -> Integers:
    values = []
    for line, cell in zip(lines, cells, strict=True):
        try:
            values.append(parser.one(cell))
        except ValueError as error:
            cause = f"{shown(cell)} in {label} {error}" if cell else f"{label} is empty"
            raise line_error(line, cause) from None
    return np.array(values, dtype=np.int64)


def _cell_batches(file: TextIO, table: Table, column: int) -> Iterator[tuple[list[int], list[str]]]:
    file.seek(0)
    skipped, width = table.sample[0].line - 1, len(table.names)
    reader = csv.reader(
        islice(file, skipped, None), delimiter=table.delimiter, skipinitialspace=True, strict=True
    )
    lines: list[int] = []
    cells: list[str] = []
    end = skipped
    try:
        for row in reader:
            line, end = end + 1, skipped + reader.line_num
            if len(row) > width or end > line:
                _check_odd_row(Row(line, row), table, width)
            cell = row[column].strip() if column < len(row) else ""
            if cell or "".join(row).strip():
                lines.append(line)
                cells.append(cell)
                if len(cells) == BATCH_ROWS:
                    yield lines, cells
                    lines, cells = [], []
    except csv.Error as error:
        raise line_error(end + 1, f"not valid CSV ({error}). Look for a stray quote") from None
    if cells:
        yield lines, cells


def _check_odd_row(row: Row, table: Table, width: int) -> None:
    if "".join(row.cells[width:]).strip():
        raise line_error(
            row.line,
            f"the row has {len(row.cells)} cells and the table has {width}. "
            f"Quote any cell that contains {table.delimiter!r}, or set {option('delimiter')}",
        )
    # Two stray quotes make valid CSV that hides the rows between them.
    for text in (text for cell in row.cells for text in cell.splitlines()[1:]):
        inner = text.split(table.delimiter)
        if len(inner) == width and Row(row.line, inner).has_clean_value():
            raise line_error(row.line, f"a quote opened here swallows the row {shown(text)}")
