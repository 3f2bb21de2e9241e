"""Tell what separates the fields of a text file, and split its lines."""

import csv
import io
import re
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from itertools import islice, pairwise
from typing import TextIO

from mcra_gym.traces.columns import UNITS, named_unit, role, words
from mcra_gym.traces.datetimes import DATETIME, is_datetime
from mcra_gym.traces.files import HEAD_SIZE
from mcra_gym.traces.logging_lines import COLOUR_CODE, LEVEL
from mcra_gym.traces.messages import RowError, option, quoted
from mcra_gym.traces.table import Rows, Table, is_value, make_table

_DELIMITERS = "\t;|,"  # the comma loses ties, as it may be a decimal mark
_DATETIME = re.sub(r"\(\?P<(?!weekday)\w+>", "(?:", DATETIME.pattern)
# Between spaces, a field is a time with its date, a quotation, or a word with its unit.
_WORD = re.compile(
    rf"(?:[^\s\d]{{0,40}}?)({_DATETIME})(?:[\]\"):,;|]+(?!\d)|(?!\S))|\"([^\"]*)\""
    r"|\[ *([\d.]+)\]|([^ \t\r\n]+(?: [(\[][a-zµμ]+[)\]])?)"
)
_SPACED = {
    "spaces": lambda text: [a or b or c or d for a, _, b, c, d in _WORD.findall(text)],
    "spaces, aligned": lambda text: re.split(r"\s{2,}|\t", text.strip()),
}
_MILLISECONDS = re.compile(r"(?<![\d:])(\d\d?:\d\d:\d\d),(\d{3}|\d{6})\b")
_MILLISECONDS_AND_LEVEL = re.compile(rf"{_MILLISECONDS.pattern}\]? [^,]*{LEVEL.pattern}")


def text_table(file: TextIO, delimiter: str | None, decimal: str | None, name: str | None) -> Table:
    head = file.read(HEAD_SIZE)
    if len(head) == HEAD_SIZE:
        head = head[: max(head.rfind("\n"), head.rfind("\r")) + 1] or head

    def split_by(delimiter: str, decimal_comma: bool) -> Table:
        def rows() -> Rows:
            start = table.sample[0][0]
            file.seek(0)
            return _split(
                islice(file, start - 1, None), delimiter, decimal_comma, start, table.width
            )

        top = _split(io.StringIO(head, newline=""), delimiter, decimal_comma)
        table = replace(make_table(rows, name, top), delimiter=delimiter)
        return replace(table, header=_aligned_header(table))

    def best(decimal_comma: bool) -> Table:
        tables = [
            split_by(each, decimal_comma) for each in ([delimiter] if delimiter else _DELIMITERS)
        ]
        table = max(tables, key=lambda table: _plausibility(table, decimal))
        if delimiter or (table.header and table.width > 1 and _count_fitting_rows(table)):
            return table
        spaced = [split_by(each, decimal_comma) for each in _SPACED]
        return _spaced_or_delimited(table, max(spaced, key=_count_fitting_rows))

    table = best(decimal_comma=False)
    if table.delimiter == "," and _comma_splits_times(table, decimal):
        return best(decimal_comma=True)
    return table


def _split(
    lines: Iterable[str], delimiter: str, decimal_comma: bool, line: int = 1, width: int = 0
) -> Rows:
    """The rows of `lines`. Their quotes are checked once the table's `width` is known.

    With `decimal_comma`, the comma in 09:41:07,250 separates no fields.
    """
    if decimal_comma:
        lines = map(partial(_MILLISECONDS.sub, r"\1.\2", count=1), lines)
    if delimiter in _SPACED:
        uncoloured = map(partial(COLOUR_CODE.sub, ""), lines)
        yield from enumerate(map(_SPACED[delimiter], uncoloured), line)
        return
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=width > 0)
    first = line
    try:
        for fields in reader:
            following = first + reader.line_num
            if following > line + 1:  # two stray quotes make valid CSV that hides rows
                for text in (text for field in fields for text in field.splitlines()[1:]):
                    if len(inner := text.split(delimiter)) == width and any(map(is_value, inner)):
                        raise RowError(line, f"a quote opened here swallows the row {quoted(text)}")
            yield line, fields
            line = following
    except csv.Error as error:
        if width:
            raise RowError(line, f"not valid CSV ({error}). Look for a stray quote") from None
        # Any number makes this a row of data, which is read again, and then reported above.
        yield line, ["0.5"]


def _aligned_header(table: Table) -> list[str] | None:
    """The header, with one name for each field of the rows, or None if it is a title."""
    if not (header := table.header) or not table.sample:
        return header
    rows, spaced = [fields for _, fields in table.sample], table.is_spaced
    if spaced and header[0] in ("#", "%", "//") and len(header) > min(map(len, rows)):
        header = header[1:]
    for index, (name, field) in enumerate(zip(header[:-1], rows[0], strict=False)):
        if spaced and is_datetime(field) and words(name) in (["date"], ["day"]):
            header = header[:index] + header[index + ("time" in words(header[index + 1])) :]
    is_title = len(header) > max(map(len, rows)) and not any(map(role, header))
    if spaced and is_title and is_datetime(rows[0][0]):
        return None
    # R, and pandas in print, give the row numbers no name.
    is_wider = len(rows) > 2 and all(
        len(fields) == len(header) + 1 and fields[-1] for fields in rows
    )
    if is_wider and (table.delimiter != "," or not all(fields[1].isdecimal() for fields in rows)):
        numbers = [fields[0] for fields in rows]
        if any(numbers == [str(index + first) for index in range(len(rows))] for first in (0, 1)):
            return ["", *header]
    return header


def _count_fitting_rows(table: Table) -> int:
    """How many rows have a value, and a field for each column."""
    ragged = table.header is not None and table.width > 1
    return sum(
        (len(fields) == table.width or (ragged and len(fields) > table.width))
        and any(map(is_value, fields[: table.width]))
        for _, fields in table.sample
    )


def _plausibility(table: Table, decimal: str | None) -> tuple[bool, bool, bool, int]:
    """A sort key that favours a header which splits, then rows as wide as the header."""
    named, fitting = table.header is not None, _count_fitting_rows(table)
    splits = table.width > 1 and (table.delimiter != decimal or named)
    return named and splits, named and fitting > 0, splits and fitting > 0, fitting


def _spaced_or_delimited(table: Table, spaced: Table) -> Table:
    """The table that spaces give, unless a delimiter explains the rows as well."""
    if not _count_fitting_rows(table):
        return spaced if _count_fitting_rows(spaced) else table
    line, fields = table.sample[0]
    if table.width > 1:  # commas may be decimal marks, or lie in the message of a logging line
        numbers = [each for each in spaced.columns if role(each.name) and each.form == "number"]
        fits_as_well = _count_fitting_rows(spaced) >= _count_fitting_rows(table)
        is_named = numbers and fits_as_well and " " in "".join(fields) and spaced.width > 1
        spaces_show_times = any(c.form == "datetime" or c.epoch_unit for c in spaced.columns)
        delimiter_shows_times = any(c.has_timestamps or c.epoch_unit for c in table.columns)
        is_logging = spaces_show_times and not delimiter_shows_times and not is_value(fields[0])
        return spaced if is_logging or is_named else table
    if not all(" " in fields[0] and not is_datetime(fields[0]) for _, fields in table.sample):
        return table
    name = " ".join(table.header or [])  # "12 101" is two fields, or a number in thousands
    roles = {role(each.name) for each in spaced.columns}
    names_several = not role(name) or {"slot", "count"} <= roles
    if names_several and spaced.width > 1 and _count_fitting_rows(spaced):
        return spaced
    if role(name) and sum(named_unit(word) not in UNITS for word in words(name)) < 2:
        return table
    raise RowError(
        line,
        f"cannot tell whether {quoted(fields[0])} is one field or several. "
        f"Set {option('delimiter')} to 'space' for several, or to ';' for one",
    )


def _comma_splits_times(table: Table, decimal: str | None) -> bool:
    """Whether the comma in 09:41:07,250 is a decimal mark, as Python's logging writes it."""
    texts = [",".join(fields) for _, fields in table.sample]
    times = [(found[1], found[2]) for found in map(_MILLISECONDS.search, texts) if found]
    whole = any(_MILLISECONDS.search(field) for _, fields in table.sample[:1] for field in fields)
    if not times or whole or 2 * len(times) <= len(texts):
        return False
    # In "09:41:07,250 INFO", whatever passed for a header is a title.
    if 2 * sum(bool(_MILLISECONDS_AND_LEVEL.search(text)) for text in texts) > len(texts):
        return decimal != "."
    names = table.header or (table.titles[-1][1] if table.titles else [])
    if table.header or len(names) == table.width - 1 > 1:
        return all(len(fields) > len(names) for _, fields in table.sample) and decimal != "."
    if decimal or LEVEL.search(texts[0]):
        return decimal != "."
    # Milliseconds rise within each second, and seldom repeat. Sizes and device numbers do not.
    rises = [a[1] < b[1] for a, b in pairwise(times) if a[0] == b[0] and a != b]
    parts = [part for _, part in times]
    if len(set(parts)) > len(parts) / 2 and parts != sorted(parts) and all(rises) and rises[3:]:
        return True
    if 3 * rises.count(False) > len(rises) or (len(set(parts)) == 1 and parts[1:]):
        return False
    raise RowError(
        table.sample[0][0],
        f"cannot tell whether {quoted(parts[0])} is a fraction of the second or a field of its "
        f"own. Set {option('decimal')} to ',' for a fraction, or to '.' for a field",
    )
