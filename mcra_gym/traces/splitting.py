"""Tell what separates the cells of a text file, and split its lines."""

import csv
import io
import re
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from itertools import islice, pairwise
from typing import TextIO

from mcra_gym.traces.columns import UNITS, named_unit, role, words
from mcra_gym.traces.files import HEAD_SIZE
from mcra_gym.traces.messages import line_error, option, shown
from mcra_gym.traces.moments import MOMENT, is_moment
from mcra_gym.traces.table import Rows, Table, is_value, make_table

_DELIMITERS = "\t;|,"  # the comma loses ties, as it may be a decimal mark
_MOMENT = re.sub(r"\(\?P<(?!weekday)\w+>", "(?:", MOMENT.pattern)
# Between spaces, a cell is a time with its date, a quotation, or a word with its unit.
_WORD = re.compile(
    rf"(?:[^\s\d]{{0,40}}?)({_MOMENT})(?:[\]\"):,;|]+(?!\d)|(?!\S))|\"([^\"]*)\""
    r"|\[ *([\d.]+)\]|([^ \t\r\n]+(?: [(\[][a-zµμ]+[)\]])?)"
)
_SPACED = {
    "spaces": lambda text: [a or b or c or d for a, _, b, c, d in _WORD.findall(text)],
    "spaces, aligned": lambda text: re.split(r"\s{2,}|\t", text.strip()),
}
_MILLISECONDS = re.compile(r"(?<![\d:])(\d\d?:\d\d:\d\d),(\d{3}|\d{6})\b")
_LEVEL = re.compile(r"\b(DEBUG|INFO|WARN|WARNING|ERROR|CRITICAL)\b")


def text_table(file: TextIO, delimiter: str | None, decimal: str | None, name: str | None) -> Table:
    head = file.read(HEAD_SIZE)
    if len(head) == HEAD_SIZE:
        head = head[: max(head.rfind("\n"), head.rfind("\r")) + 1] or head

    def split_by(delimiter: str, join: bool) -> Table:
        def rows() -> Rows:
            start = table.sample[0][0]
            file.seek(0)
            return _split(islice(file, start - 1, None), delimiter, join, start, table.width)

        top = _split(io.StringIO(head, newline=""), delimiter, join)
        table = replace(make_table(rows, name, top), delimiter=delimiter)
        table = replace(table, header=_aligned_header(table))
        return table

    def best(join: bool) -> Table:
        tables = [split_by(each, join) for each in ([delimiter] if delimiter else _DELIMITERS)]
        table = max(tables, key=lambda table: _plausibility(table, decimal))
        if delimiter or (table.header and table.width > 1 and _fitting(table)):
            return table
        return _spaced_or(table, max((split_by(each, join) for each in _SPACED), key=_fitting))

    table = best(join=False)
    return best(join=True) if table.delimiter == "," and _cuts_times(table, decimal) else table


def _split(lines: Iterable[str], delimiter: str, join: bool, line: int = 1, width: int = 0) -> Rows:
    """The rows of `lines`. Their quotes are checked once the table's `width` is known."""
    if join:
        lines = map(partial(_MILLISECONDS.sub, r"\1.\2", count=1), lines)
    if delimiter in _SPACED:
        yield from enumerate(map(_SPACED[delimiter], lines), line)
        return
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=width > 0)
    first = line
    try:
        for cells in reader:
            following = first + reader.line_num
            if following > line + 1:  # two stray quotes make valid CSV that hides rows
                for text in (text for cell in cells for text in cell.splitlines()[1:]):
                    if len(inner := text.split(delimiter)) == width and any(map(is_value, inner)):
                        raise line_error(
                            line, f"a quote opened here swallows the row {shown(text)}"
                        )
            yield line, cells
            line = following
    except csv.Error as error:
        if width:
            raise line_error(line, f"not valid CSV ({error}). Look for a stray quote") from None
        yield line, ["0.5"]  # counts as data, so that reading it reports the fault


def _aligned_header(table: Table) -> list[str] | None:
    """The header, with one name for each cell of the rows."""
    if not (header := table.header) or not table.sample:
        return header
    rows, spaced = [cells for _, cells in table.sample], table.delimiter in _SPACED
    if spaced and header[0] in ("#", "%", "//") and len(header) > min(map(len, rows)):
        header = header[1:]
    for at, (name, cell) in enumerate(zip(header[:-1], rows[0], strict=False)):
        if spaced and is_moment(cell) and words(name) in (["date"], ["day"]):
            header = header[:at] + header[at + ("time" in words(header[at + 1])) :]
    # R, and pandas in print, give the row numbers no name.
    is_wider = len(rows) > 2 and all(len(cells) == len(header) + 1 and cells[-1] for cells in rows)
    if is_wider and (table.delimiter != "," or not all(cells[1].isdecimal() for cells in rows)):
        numbers = [cells[0] for cells in rows]
        if any(numbers == [str(at + first) for at in range(len(rows))] for first in (0, 1)):
            return ["", *header]
    return header


def _fitting(table: Table) -> int:
    """How many rows have a value, and a cell for each column."""
    ragged = table.header is not None and table.width > 1
    return sum(
        (len(cells) == table.width or (ragged and len(cells) > table.width))
        and any(map(is_value, cells[: table.width]))
        for _, cells in table.sample
    )


def _plausibility(table: Table, decimal: str | None) -> tuple[bool, bool, bool, int]:
    """A sort key that favours a header which splits, then rows as wide as the header."""
    named, fitting = table.header is not None, _fitting(table)
    splits = table.width > 1 and (table.delimiter != decimal or named)
    return named and splits, named and fitting > 0, splits and fitting > 0, fitting


def _spaced_or(table: Table, spaced: Table) -> Table:
    """The table that spaces give, unless a delimiter explains the rows as well."""
    if not _fitting(table):
        return spaced if _fitting(spaced) else table
    line, cells = table.sample[0]
    if table.width > 1:  # commas may be decimal marks, or lie in the message of a logging line
        numbers = [each for each in spaced.columns if role(each.name) and each.form == "number"]
        named = numbers and _fitting(spaced) >= _fitting(table) and " " in "".join(cells)
        stamped = any(
            each.form == "stamp" or each.epoch_unit for each in spaced.columns
        ) and not is_value(cells[0])
        logging = stamped and not any(c.is_stamped or c.epoch_unit for c in table.columns)
        return spaced if logging or (named and spaced.width > 1) else table
    if not all(" " in cells[0] and not is_moment(cells[0]) for _, cells in table.sample):
        return table
    name = " ".join(table.header or [])  # "12 101" is two cells, or a number in thousands
    roles = {role(each.name) for each in spaced.columns}
    if (not role(name) or {"slot", "count"} <= roles) and spaced.width > 1 and _fitting(spaced):
        return spaced
    if role(name) and sum(named_unit(word) not in UNITS for word in words(name)) < 2:
        return table
    raise line_error(
        line,
        f"cannot tell whether {shown(cells[0])} is one cell or several. "
        f"Set {option('delimiter')} to 'space' for several, or to ';' for one",
    )


def _cuts_times(table: Table, decimal: str | None) -> bool:
    """Whether the comma in 09:41:07,250 is a decimal mark, as Python's logging writes it."""
    texts = [",".join(cells) for _, cells in table.sample]
    times = [(found[1], found[2]) for found in map(_MILLISECONDS.search, texts) if found]
    whole = any(_MILLISECONDS.search(cell) for _, cells in table.sample[:1] for cell in cells)
    if not times or whole or 2 * len(times) <= len(texts):
        return False
    names = table.header or (table.titles[-1][1] if table.titles else [])
    if table.header or len(names) == table.width - 1 > 1:
        return all(len(cells) > len(names) for _, cells in table.sample) and decimal != "."
    if decimal or _LEVEL.search(texts[0]):
        return decimal != "."
    # Milliseconds rise within each second, and seldom repeat. Sizes and device numbers do not.
    rises = [a[1] < b[1] for a, b in pairwise(times) if a[0] == b[0] and a != b]
    parts = [part for _, part in times]
    if len(set(parts)) > len(parts) / 2 and parts != sorted(parts) and all(rises) and rises[3:]:
        return True
    if 3 * rises.count(False) > len(rises) or (len(set(parts)) == 1 and parts[1:]):
        return False
    raise line_error(
        table.sample[0][0],
        f"cannot tell whether {shown(parts[0])} is a fraction of the second or a cell of its own. "
        f"Set {option('decimal')} to ',' for a fraction, or to '.' for a cell",
    )
