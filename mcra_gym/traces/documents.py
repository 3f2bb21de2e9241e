"""Read JSON and workbooks as rows of text."""

import json
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import replace
from datetime import datetime, time, timedelta
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, TextIO

from mcra_gym.support.checks import InputError, one_of
from mcra_gym.traces import nested_lists
from mcra_gym.traces.columns import GAP_WORDS, MISSING, TIME_WORDS, mentions, role
from mcra_gym.traces.datetimes import is_datetime
from mcra_gym.traces.files import HEAD_SIZE, MAX_DOCUMENT_BYTES, check_size
from mcra_gym.traces.messages import RowError, listed, option
from mcra_gym.traces.numerals import NUMBER
from mcra_gym.traces.table import SAMPLE_ROWS, Record, Records, Rows, Table, make_table

_MAX_COLUMNS, _MAX_SHEET_AREA = 1000, 2 * 10**7
# Numbers stay text, because a float would lose the last digits of an epoch time.
_JSON = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)
_EPOCH_TIME = re.compile(r"1\d{9}(\d{3}){0,3}(\.\d+)?")


def json_table(file: TextIO, sheet: str | None, name: str | None) -> Table:
    """A table of JSON Lines, or of one JSON document. `name` is that of the column to read."""
    document = _document(file, sheet)
    row_name = "line" if document is None else "record"

    def values() -> Iterator[tuple[int, Any]]:
        if document is not None:
            return enumerate(document.records, document.first_number)
        file.seek(0)
        return ((line, _decoded(text, line)) for line, text in enumerate(file, 1) if text.strip())

    sample = [value for _, value in islice(values(), SAMPLE_ROWS)]
    are_lists = all(isinstance(value, list) for value in sample)
    list_name = _name_of_packet_lists(sample) if are_lists else None
    if are_lists and not list_name:
        table = make_table(
            lambda: ((line, [*_flattened(v).values()]) for line, v in values()), name
        )
        return replace(table, row_name=row_name)
    nested = [part for part in (name or "").split("+") if nested_lists.EVERY_ENTRY.search(part)]

    def records() -> Records:
        for line, value in values():
            record = _flattened({list_name: value} if list_name else value)
            if nested:
                for entry in nested_lists.entries(line, record, nested[-1], row_name):
                    yield line, entry
            else:
                yield line, record

    names = _column_names((record for _, record in islice(records(), SAMPLE_ROWS)), name)

    def rows() -> Rows:
        return ((line, [record.get(key, MISSING) for key in names]) for line, record in records())

    return Table(rows, names, [*islice(rows(), SAMPLE_ROWS)], row_name=row_name, records=records)


class _Document(NamedTuple):
    records: list[Any]
    first_number: int  # 0 if the first record is the header


def _document(file: TextIO, sheet: str | None) -> _Document | None:
    """The records of a file that is one JSON document, or None for JSON Lines."""
    file.seek(0)
    text = file.read(HEAD_SIZE)
    first, _, rest = text.lstrip().replace("\r", "\n").partition("\n")
    is_closed = first.rstrip().endswith(("}", "]")) and rest.strip()
    if is_closed and (rest.lstrip().startswith(("{", "[")) or _is_json(first)):
        return None
    text += file.read(MAX_DOCUMENT_BYTES)
    check_size(len(text), MAX_DOCUMENT_BYTES, "the JSON document")
    document = _decoded(text, 1)
    return _Document(_records(document, sheet), 0 if _has_header(document) else 1)


def _is_json(text: str) -> bool:
    try:
        _JSON.decode(text)
    except json.JSONDecodeError:
        return False
    return True


def _decoded(text: str, line: int) -> Any:
    try:
        return _JSON.decode(text.rstrip())
    except json.JSONDecodeError as error:
        is_stray = not text.lstrip().startswith(("{", "["))
        cause = f"not valid JSON ({error.msg}){'. Keep only the packet lines' * is_stray}"
        raise RowError(line + error.lineno - 1, cause) from None


def _has_header(document: Any) -> bool:
    """Whether `document` is a table as pandas writes it with orient="split"."""
    is_object = isinstance(document, dict)
    return is_object and all(isinstance(document.get(key), list) for key in ("columns", "data"))


def _records(document: Any, sheet: str | None) -> list[Any]:
    """The records of a list, of an object that wraps one, or of an object of columns."""
    if not isinstance(document, dict):
        return document if isinstance(document, list) else [document]
    if _has_header(document):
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
        raise InputError(f"set {option('sheet')} to one of: {listed([*(tables or lists)])}")
    columns = (dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True))
    return next(iter(tables.values())) if tables else [*columns] or [document]


def _is_indexed(part: Any) -> bool:
    """Whether `part` is a list, or an object in which pandas has numbered the rows."""
    is_numbered = isinstance(part, dict) and all(k.isdecimal() and len(k) < 9 for k in part)
    return isinstance(part, list) or (is_numbered and "0" in part)


def _name_of_packet_lists(lists: list[list[Any]]) -> str | None:
    """A name for `lists` if each may hold several packets, or None if each is a row of a table."""
    items, lengths = [item for each in lists for item in each], set(map(len, lists))
    if items and all(isinstance(item, dict | list) for item in items):
        return "records"
    texts = [str(item) for item in items]
    if len(lengths) > 1 and all(NUMBER.fullmatch(text) or is_datetime(text) for text in texts):
        return "times"
    # A row may well have two times, such as those of sending and receiving.
    are_times = all(_EPOCH_TIME.fullmatch(text) or is_datetime(text) for text in texts)
    return "times" if are_times and max(lengths, default=0) > 2 else None


def _flattened(value: Any, name: str = "") -> Record:
    """The values in `value` as text, under names such as "rx.time"."""
    if not isinstance(value, dict | list):
        return {name[1:]: "null" if value is None else str(value).strip() or '""'}
    if not value:
        return {name[1:]: nested_lists.EMPTY} if name else {}
    parts = value.items() if isinstance(value, dict) else enumerate(value)
    return {k: v for key, part in parts for k, v in _flattened(part, f"{name}.{key}").items()}


def _column_names(records: Iterable[Record], wanted: str | None) -> list[str]:
    """The names in `records`. Of very many, the later ones are kept only if they may be read."""
    filled = (key for each in records for key, text in each.items() if text != nested_lists.EMPTY)
    names = [*dict.fromkeys(filled)]
    later = [name for name in names[_MAX_COLUMNS:] if name == wanted]
    for name in names[_MAX_COLUMNS : 100 * _MAX_COLUMNS]:
        if name != wanted and (role(name) or mentions(name, f"{TIME_WORDS}|{GAP_WORDS}")):
            later.append(name)
    return names[:_MAX_COLUMNS] + later[:_MAX_COLUMNS]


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
                raise InputError(f"set {option('sheet')} to one of: {listed(filled)}")
            page = book[one_of("sheet", sheet or filled[0], sheets)]
            rows = [*_sheet_rows(page)]
            table = make_table(lambda: iter(rows), name)
            dates = _date_columns(page, table.sample[0][0]) if table.sample else frozenset()
    except InputError:
        raise
    except Exception as error:  # a damaged workbook raises whatever its parser meets
        raise InputError(f"this ZIP archive is no readable .xlsx workbook ({error})") from None
    return replace(table, row_name="row", rounded_columns=dates)


def _sheet_rows(sheet: Any, maximum: int | None = None) -> Rows:
    sheet.reset_dimensions()  # some writers declare too few rows
    area = 0
    for line, values in enumerate(islice(sheet.values, maximum), 1):
        if (area := area + (len(values) or 1)) > _MAX_SHEET_AREA:
            raise InputError(f"a sheet may span {_MAX_SHEET_AREA:,} fields at most. Save it as CSV")
        if any(fields := [_field_text(value) for value in values[:_MAX_COLUMNS]]):
            yield line, fields


def _date_columns(sheet: Any, first_row: int) -> frozenset[int]:
    """The columns that the sheet stores as dates or times, and not as text or numbers."""
    rows = islice(sheet.values, first_row - 1, first_row + SAMPLE_ROWS)
    values = (pair for row in rows for pair in enumerate(row))
    return frozenset(i for i, value in values if isinstance(value, datetime | time | timedelta))


def _field_text(value: Any) -> str:
    if isinstance(value, timedelta):
        return f"{value.days} days {value % timedelta(days=1)}"
    return "" if value is None else str(value)
