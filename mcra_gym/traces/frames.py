"""Read what has types of its own as a table: a workbook, Parquet, a DataFrame or an array."""

import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime, time, timedelta
from typing import IO, Any

import numpy as np
import pandas as pd

from mcra_gym.support.checks import InputError
from mcra_gym.traces import files
from mcra_gym.traces.reading import MAX_FILE_BYTES, Options
from mcra_gym.traces.table import (
    BATCH_ROWS,
    MAX_COLUMNS,
    SAMPLE_ROWS,
    Row,
    Table,
    find_layout,
    rows_table,
)

_MAX_SHEET_AREA = 2 * 10**7


def frame_table(frame: pd.DataFrame, row_name: str = "row") -> Table:
    """The columns of `frame`, and an index that has a name or holds times. Rows count from 1."""
    if any(frame.index.names) or frame.index.dtype.kind in "mM":
        frame = frame.reset_index(allow_duplicates=True)
    if frame.empty:
        raise InputError("found no rows with a time or a count")
    frame = frame.set_axis(pd.RangeIndex(1, len(frame) + 1, name=row_name))

    def batches(position: int) -> Iterator[pd.Series]:
        for start in range(0, len(frame), BATCH_ROWS):
            yield _as_text(frame.iloc[start : start + BATCH_ROWS, position])

    columns = {i: _as_text(frame.iloc[:SAMPLE_ROWS, i]) for i in range(frame.shape[1])}
    return Table([*map(str, frame.columns)], pd.DataFrame(columns, dtype=object), batches)


def _as_text(column: pd.Series) -> pd.Series:
    """A column as a file would hold it, so that 0.015 means fifteen thousandths here too."""
    column = column.infer_objects()
    if column.dtype.kind == "m":
        text = np.char.add(
            column.dt.as_unit("ns").to_numpy("m8[ns]").view(np.int64).astype(str), "ns"
        )
    elif column.dtype.kind == "M":
        zone: Any = "naive" if column.dt.tz is None else "UTC"
        text = np.datetime_as_string(column.dt.as_unit("ns").to_numpy("M8[ns]"), timezone=zone)
    elif column.dtype.kind in "fiu":
        text = column.to_numpy().astype(str)
    else:
        text = np.array([str(value).strip() for value in column], object)
    return pd.Series(np.where(column.isna(), "", text), column.index, object)


def parquet_table(file: IO[bytes]) -> Table:
    try:
        from pyarrow import parquet
    except ImportError:
        raise InputError("a Parquet file needs pyarrow: run pip install pyarrow") from None
    try:
        metadata = parquet.read_metadata(file)
    except ValueError as error:
        raise InputError(f"this is no whole Parquet file ({error})") from None
    size = sum(metadata.row_group(i).total_byte_size for i in range(metadata.num_row_groups))
    # Equal values pack into almost nothing, but each takes eight bytes in memory.
    size = max(size, 8 * metadata.num_rows * metadata.num_columns)
    files.check_size(size, MAX_FILE_BYTES, "the unpacked file")
    return frame_table(pd.read_parquet(file))


def workbook_table(file: IO[bytes], options: Options) -> Table:
    try:
        sheet = _sheet(file, options.sheet)
    except InputError:
        raise
    except Exception as error:  # a damaged workbook raises whatever its parser meets
        raise InputError(f"this ZIP archive is no readable .xlsx workbook ({error})") from None

    def rows(first: int) -> Iterator[Row]:
        for row, cells in enumerate(sheet[first - 1 :], first):
            yield row, [*map(_cell_text, cells)]

    layout = find_layout(rows(1), options)
    table = rows_table(lambda: rows(layout.rows[0][0]), layout, options, "row")
    cells = (pair for row, _ in layout.rows for pair in enumerate(sheet[row - 1]))
    dates = (index for index, cell in cells if isinstance(cell, datetime | time | timedelta))
    return replace(table, rounded=frozenset(dates))


def _sheet(file: IO[bytes], name: str | None) -> Any:
    size = sum(member.file_size for member in zipfile.ZipFile(file).infolist())
    files.check_size(size, files.MAX_DOCUMENT_BYTES, "the unpacked workbook")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # of styles that it would not save
        workbook = pd.ExcelFile(file, engine="openpyxl")
        names: list[Any] = [name] if name in workbook.sheet_names else workbook.sheet_names
        filled = [each for each in names if _is_filled(workbook.book[each])]
        name = files.chosen_part(filled, name)
        # `read_excel` would hide a cell's error, and in pandas 2.1 turn durations into numbers.
        rows = [cells[:MAX_COLUMNS] for cells in workbook.book[name].values]
    width = max(map(len, rows))
    return [[*cells, *[None] * (width - len(cells))] for cells in rows]


def _is_filled(sheet: Any) -> bool:
    """Also refuses a sheet that would be padded to a vast rectangle."""
    sheet.reset_dimensions()  # some writers declare too few rows
    width, is_filled = 1, False
    for height, cells in enumerate(sheet.values, 1):
        width, is_filled = max(width, len(cells)), is_filled or any(c is not None for c in cells)
        if width * height > _MAX_SHEET_AREA:
            raise InputError(f"a sheet may span {_MAX_SHEET_AREA:,} fields at most. Save it as CSV")
    return is_filled


def _cell_text(cell: Any) -> str:
    if isinstance(cell, timedelta):
        return f"{cell.days} days {cell % timedelta(days=1)}"
    return "" if cell is None else str(cell)
