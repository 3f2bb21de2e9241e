"""Find the header and the data among rows of text, and stream the fields of a column."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice, zip_longest
from typing import NamedTuple

import pandas as pd

from mcra_gym.support.checks import InputError
from mcra_gym.traces.messages import option, quoted
from mcra_gym.traces.names import GAP_WORDS, mentions, named_unit, role, same_name
from mcra_gym.traces.numerals import NUMBER
from mcra_gym.traces.reading import Options
from mcra_gym.traces.stamps import DATE, ISO, STAMP

SAMPLE_ROWS, BATCH_ROWS, MAX_COLUMNS = 1000, 2**16, 1000
NO_CONTENT = re.compile(r"[\s,;|]*|[-=+|:\s]{3,}|```\w*\s*")  # blank, a rule or a code fence
Row = tuple[int, list[str]]  # the number of a line or record, and its fields

# Loose on purpose: a broken first value must be reported, and not skipped as a header.
_MEANT_AS_VALUE = re.compile(r"(?i)[-+−]?\.?\d|(nan|#?n/?a|null|none|-?inf)$")
_SUMMARY_LABEL = re.compile(
    r"(?i)(grand |sub-?)?totals?:?|(sum|average|mean|summe|gesamt|totale|итого|合计|合計):?"
)
_UNIT_FIELD = re.compile(r"-?|[(\[]\D*[)\]]|[mµun]?s|sec|min|dBm?|[kM]?Hz|bytes")


@dataclass(frozen=True)
class Table:
    """A log of any format, as columns of text whose index numbers the rows."""

    header: list[str] | None
    sample: pd.DataFrame  # the first rows
    batches: Callable[[int], Iterator[pd.Series]]  # all the fields of the column at a position
    delimiter: str = ""  # in a text file
    is_prose: bool = False  # lines of free text
    rounded: frozenset[int] = frozenset()  # a workbook's columns of dates, in whole milliseconds


class Layout(NamedTuple):
    header: list[str] | None
    rows: list[Row]  # the first rows of data
    width: int


def form(field: str) -> str:
    """What a field is: a "number", a "date", a "clock" time, both in a "stamp", or "" for text."""
    if DATE.fullmatch(field) and not field.isdecimal():
        return "date"
    if NUMBER.fullmatch(field):
        return "number"
    if found := STAMP.fullmatch(field):
        return "stamp" if found["date"] else "clock"
    return "stamp" if ISO.fullmatch(field) else ""


def is_known(name: str, options: Options) -> bool:
    """Whether `name` is that of a column to read."""
    is_wanted = (
        options.column and not options.column.isdecimal() and same_name(name, options.column)
    )
    return bool(is_wanted or role(name) or mentions(name, GAP_WORDS))


def find_layout(rows: Iterable[Row], options: Options) -> Layout:
    """The data begins with the first row of the usual forms, and its header is a row above it."""
    filled = (row for row in rows if not NO_CONTENT.fullmatch("".join(row[1])))
    top = [(line, [*map(str.strip, fields)]) for line, fields in islice(filled, SAMPLE_ROWS)]
    if top[1:] and top[1][1][0] and top[0][1] == ["", *map(str, range(len(top[0][1]) - 1))]:
        return Layout(top[0][1], top[1:], len(top[0][1]))  # pandas numbers nameless columns
    forms = [tuple(map(form, fields)) for _, fields in top]
    if not (usual := Counter(filter(any, reversed(forms))).most_common(1)):
        return Layout(None, [], 0)
    first, width = forms.index(usual[0][0]), len(usual[0][0])

    def rank(index: int) -> tuple[bool, int, int]:
        """Of several rows that could be the header, the others are titles or broken data."""
        names = [*filter(None, top[index][1])]
        is_named = any(is_known(name, options) for name in names) and len(names) >= min(2, width)
        return is_named, min(len(names), width), index

    def is_units(index: int) -> bool:
        return index > 0 and width > 1 and all(map(_UNIT_FIELD.fullmatch, top[index][1]))

    is_text = [not any(map(_MEANT_AS_VALUE.match, fields)) for _, fields in top[:first]]
    above = [i for i in range(first) if not any(forms[i]) and (is_text[i] or rank(i)[0])]
    if (index := max((i for i in above if not is_units(i)), key=rank, default=None)) is None:
        return Layout(None, top[next(i for i in range(first + 1) if i not in above) :], width)
    header, data = top[index][1], top[index + 1 :]
    if is_units(index + 1):
        pairs = zip_longest(header, data.pop(0)[1][: len(header)], fillvalue="")
        header = [f"{name} {unit}" if named_unit(unit) else name for name, unit in pairs]
    return Layout(header, data, width)


def rows_table(
    rows: Callable[[], Iterator[Row]],
    layout: Layout,
    options: Options,
    row_name: str,
    delimiter: str = "",
) -> Table:
    """The table whose data `rows` yields, each time from the first row of `layout`."""
    if not layout.rows:
        raise InputError("found no rows with a time or a count")
    width = len(layout.header) if layout.header else layout.width
    lines = pd.Index([line for line, _ in layout.rows], name=row_name)
    padded = [(fields + [""] * width)[:width] for _, fields in layout.rows]
    sample = pd.DataFrame(padded, lines, dtype=object)

    def batches(position: int) -> Iterator[pd.Series]:
        checks_width = delimiter and not options.ragged
        stream, last = rows(), layout.rows[0]
        while True:
            lines, fields, row = [], [], None
            for line, row in islice(stream, BATCH_ROWS):
                field = row[position].strip() if position < len(row) else ""
                if not field[:1].isdecimal() and NO_CONTENT.fullmatch("".join(row)):
                    continue
                if len(row) != width and checks_width:
                    _check_ragged(line, row, position, padded[0], delimiter)
                lines.append(line)
                fields.append(field)
                last = line, row
            if row is None:
                break
            if fields:
                yield pd.Series(fields, pd.Index(lines, "int32", name=row_name), object)
        for column, label in zip(sample, last[1] if layout.header else [], strict=False):
            is_usual = (sample[column] == label.strip()).mean() > 0.5
            if _SUMMARY_LABEL.fullmatch(label.strip()) and not is_usual:
                cause = f"{quoted(label)} marks a summary of other rows. Remove this row"
                raise InputError(f"{row_name} {last[0]}: {cause}")

    return Table(layout.header, sample, batches, delimiter)


def _check_ragged(line: int, row: list[str], index: int, usual: list[str], delimiter: str) -> None:
    """Refuse a row in which an extra or missing field may have moved or cut the value."""
    extra = len(row) - len(usual)
    if extra > 0 and not "".join(row[-extra:]).strip():
        return
    # The first field cannot be moved, but a decimal comma can cut any.
    shifts = range(1, extra + 1) if extra > 0 else range(max(extra, -index), 0)
    is_moved = index > 0 and any(_fits(row[index + shift :], usual[index:]) for shift in shifts)
    halves = ",".join(row[index : index + 2]) if delimiter == "," and extra > 0 else ""
    rest_fits = [*map(form, row[index + 2 : len(usual) + 1])] == [*map(form, usual[index + 1 :])]
    if is_moved or (re.fullmatch(r"[-+]?(.*:)?\d+,\d[\d.]*", halves) and rest_fits):
        raise InputError(
            f"line {line}: the row has {len(row)} fields and the table has {len(usual)}, so its "
            f"value may be cut or moved. Quote the fields, or set {option('ragged')} to read by "
            "position"
        )


def _fits(fields: list[str], usual: list[str]) -> bool:
    """Whether `fields` begin with a value that is spelled as usual, and go on as usual."""
    if not fields or re.sub(r"\d+", "9", fields[0].strip()) != re.sub(r"\d+", "9", usual[0]):
        return False
    pairs = zip(fields, usual, strict=False)
    return all(form(field.strip()) == form(each) for field, each in pairs if field and each)
