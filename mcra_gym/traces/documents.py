"""Read JSON and workbooks as rows of text."""

import json
import warnings
import zipfile
from collections.abc import Iterator
from datetime import timedelta
from itertools import chain, islice
from pathlib import Path
from typing import Any, TextIO

from mcra_gym.support.checks import InputError, one_of
from mcra_gym.traces.files import HEAD_SIZE, MAX_DOCUMENT_BYTES, check_size
from mcra_gym.traces.messages import line_error, option
from mcra_gym.traces.table import SAMPLE_ROWS, Rows, Table, make_table

_MAX_COLUMNS, _MAX_CELLS = 1000, 2 * 10**7
# Numbers stay text, because a float would lose the last digits of an epoch time.
_JSON = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)


def json_table(file: TextIO, sheet: str | None, name: str | None) -> Table:
    """A table of JSON Lines, or of one JSON document, whose records then count as lines."""

    def lines() -> Iterator[tuple[int, Any]]:
        file.seek(0)
        return ((line, _decoded(text, line)) for line, text in enumerate(file, 1) if text.strip())

    file.seek(0)
    text = file.read(HEAD_SIZE).lstrip()
    first, _, rest = text.replace("\r", "\n").partition("\n")
    document = None
    if not (first.rstrip().endswith(("}", "]")) and rest.lstrip().startswith(("{", "["))):
        text += file.read(MAX_DOCUMENT_BYTES)
        check_size(len(text), MAX_DOCUMENT_BYTES, "the JSON document")
        document = _records(_decoded(text, 1), sheet)

    def records() -> Iterator[tuple[int, Any]]:
        return lines() if document is None else enumerate(document, 1)

    sample = [record for _, record in islice(records(), SAMPLE_ROWS)]
    if all(isinstance(record, list) for record in sample):
        return make_table(lambda: ((at, [*_fields(r).values()]) for at, r in records()), name)
    keys = [*dict.fromkeys(chain.from_iterable(map(_fields, sample)))][:_MAX_COLUMNS]

    def rows() -> Rows:
        for line, record in records():
            fields = _fields(record)
            yield line, [fields.get(key, "null") for key in keys]

    return Table(rows, keys, [*islice(rows(), SAMPLE_ROWS)])


def _decoded(text: str, line: int) -> Any:
    try:
        return _JSON.decode(text.rstrip())
    except json.JSONDecodeError as error:
        raise line_error(line + error.lineno - 1, f"not valid JSON ({error.msg})") from None


def _records(document: Any, sheet: str | None) -> list[Any]:
    """The records of a list, of an object that wraps one, or of an object of columns."""
    if not isinstance(document, dict):
        return document if isinstance(document, list) else [document]
    if isinstance(document.get("columns"), list) and isinstance(document.get("data"), list):
        return [document["columns"], *document["data"]]
    if _is_indexed(document):
        return [*document.values()]
    lists = {k: _records(v, None) for k, v in document.items() if _is_indexed(v)}
    tables = {k: v for k, v in lists.items() if v and isinstance(v[0], list | dict)}
    if not lists:
        inner = {k: _records(v, None) for k, v in document.items() if isinstance(v, dict)}
        tables = {k: v for k, v in inner.items() if len(v) > 1}
    if sheet is not None:
        return (lists | tables)[one_of("sheet", sheet, lists | tables)]
    if len(tables) > 1 or (not tables and len(set(map(len, lists.values()))) > 1):
        raise InputError(f"set {option('sheet')} to one of: {', '.join(tables or lists)[:200]}")
    columns = (dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True))
    return next(iter(tables.values())) if tables else [*columns] or [document]


def _is_indexed(part: Any) -> bool:
    """Whether `part` is a list, or an object in which pandas has numbered the rows."""
    is_numbered = isinstance(part, dict) and all(k.isdecimal() and len(k) < 9 for k in part)
    return isinstance(part, list) or (is_numbered and "0" in part)


def _fields(record: Any, name: str = "") -> dict[str, str]:
    """The values in `record`, under names such as "rx.time"."""
    if not isinstance(record, dict | list):
        return {name[1:]: "null" if record is None else str(record).strip() or '""'}
    parts = record.items() if isinstance(record, dict) else enumerate(record)
    return {key: cell for at, part in parts for key, cell in _fields(part, f"{name}.{at}").items()}


def workbook_table(path: Path, sheet: str | None, name: str | None) -> Table:
    import openpyxl  # type: ignore[import-untyped]

    try:
        with zipfile.ZipFile(path) as archive, path.open("rb") as file, warnings.catch_warnings():
            size = sum(member.file_size for member in archive.infolist())
            check_size(size, MAX_DOCUMENT_BYTES, "the unpacked workbook")
            warnings.filterwarnings("ignore", module="openpyxl")  # of styles that it would not save
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            sheets = [page.title for page in book.worksheets]
            filled = [s for s in sheets if any(_sheet_rows(book[s], SAMPLE_ROWS))] or sheets[:1]
            if sheet is None and len(filled) > 1:
                raise InputError(f"set {option('sheet')} to one of: {', '.join(filled)}")
            rows = [*_sheet_rows(book[one_of("sheet", sheet or filled[0], sheets)])]
    except InputError:
        raise
    except Exception as error:  # a damaged workbook raises whatever its parser meets
        raise InputError(f"this ZIP archive is no readable .xlsx workbook ({error})") from None
    return make_table(lambda: iter(rows), name)


def _sheet_rows(sheet: Any, most: int | None = None) -> Rows:
    sheet.reset_dimensions()  # some writers declare too few rows
    size = 0
    for line, values in enumerate(islice(sheet.values, most), 1):
        if (size := size + (len(values) or 1)) > _MAX_CELLS:
            raise InputError(f"a sheet may span {_MAX_CELLS:,} cells at most. Save it as CSV")
        if any(cells := [_cell_text(value) for value in values[:_MAX_COLUMNS]]):
            yield line, cells


def _cell_text(value: Any) -> str:
    if isinstance(value, timedelta):
        return f"{value.days} days {value % timedelta(days=1)}"
    return "" if value is None else str(value)
