"""Split lines of text into a table: at a delimiter, at spaces, or by the user's pattern."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import lru_cache, partial
from itertools import islice

from mcra_gym.support.checks import InputError
from mcra_gym.traces.messages import option, quoted
from mcra_gym.traces.names import TIME_WORDS, mentions, role, words
from mcra_gym.traces.numerals import NUMBER
from mcra_gym.traces.reading import Options
from mcra_gym.traces.stamps import STAMP
from mcra_gym.traces.table import (
    NO_CONTENT,
    SAMPLE_ROWS,
    Layout,
    Row,
    Table,
    find_layout,
    form,
    is_known,
    rows_table,
)

Lines = Callable[[], Iterator[str]]  # from the top of the file, at each call

_DELIMITERS = "\t;|,"  # the comma is the last, as it may be a decimal mark
_WORDS, _ALIGNED = "space", "aligned"
_END = r"(?:[\])]|[:,;|]*(?!\S))[:,;|]*"
# Between spaces, a field is a time with its date, the number that opens the line, a quotation, or
# a word with its unit.
_WORD = re.compile(
    rf"[\[(]?(?P<stamp>{STAMP.pattern}){_END}"
    rf"|^\s*[\[(]?\s*(?P<number>[-+]?\d[\d.,]*?(?: ?[mun]?s)?){_END}"
    r'|"(?P<quotation>[^"]*)"|(?P<word>[^ \t\n]+(?: [(\[][a-zµμ]+[)\]])?)'
)
_LEVEL = r"\b(?:DEBUG|INFO|WARN|WARNING|ERROR|CRITICAL)\b"
_PROSE = re.compile(rf"[^\W\d]{{2}}[:,]? +[^\W\d]{{2}}|{_LEVEL}")
_COMMA_IN_TIME = re.compile(r"((?<![\d:])\d\d?:\d\d:\d\d|^\d{10}),(\d{3}|\d{6})\b")
_ZEROS = str.maketrans("123456789", "0" * 9)


def picked(lines: Lines, pattern: re.Pattern[str], kept: int = 0) -> Lines:
    """`lines`, left blank where `pattern` is not found, but for the first `kept`."""
    return lambda: (
        text if index < kept or pattern.search(text) else "\n" for index, text in enumerate(lines())
    )


def text_table(lines: Lines, options: Options) -> Table:
    if options.pattern and options.pattern.groups:
        return _table_of_groups(lines, options.pattern, options)
    delimiter, layout = _split_best(lines, options)
    if options.pattern:
        has_header = layout.header and layout.rows and delimiter in _DELIMITERS
        lines = picked(lines, options.pattern, layout.rows[0][0] - 1 if has_header else 0)
        delimiter, layout = _split_best(lines, options)
    if delimiter == "," and _comma_splits_times(layout, options):
        lines = partial(_with_points, lines)
        delimiter, layout = _split_best(lines, options)
    _refuse_doubtful_header(lines, layout, options)
    is_spaced = delimiter in (_WORDS, _ALIGNED)
    is_prose = any(_PROSE.search((" " if is_spaced else ",").join(row)) for _, row in layout.rows)
    if layout.header:
        is_free = is_spaced and is_prose and layout.width > len(layout.header)
    else:
        is_free = is_prose or (is_spaced and not options.column)

    def rows() -> Iterator[Row]:
        start = layout.rows[0][0]
        split = _split(islice(lines(), start - 1, None), delimiter, start, layout.width)
        return _alike(split) if is_free and not (options.pattern or options.delimiter) else split

    table = rows_table(rows, layout, options, "line", delimiter)
    return replace(table, is_prose=is_prose and is_spaced and not options.delimiter)


def _refuse_doubtful_header(lines: Lines, layout: Layout, options: Options) -> None:
    """In a lone column, a second line of text may be its name under a title, or a broken value."""
    if layout.width == 1 and layout.header and layout.rows and not options.column:
        above = [*filter(str.strip, islice(lines(), layout.rows[0][0] - 1))]
        name = layout.header[0]
        if len(above) > 1 and not (is_known(name, options) or mentions(name, TIME_WORDS)):
            raise InputError(
                f"line {layout.rows[0][0] - 1}: cannot tell whether {quoted(name)} names the "
                f"column. If so, give it as {option('column')}"
            )


def _table_of_groups(lines: Lines, pattern: re.Pattern[str], options: Options) -> Table:
    def rows() -> Iterator[Row]:
        for line, text in enumerate(lines(), 1):
            if found := pattern.search(text):
                # The whole line comes along, so that an empty group is no blank row.
                yield line, [(found[1] or "").strip(), text]

    layout = Layout(None, [(line, row[:1]) for line, row in islice(rows(), SAMPLE_ROWS)], 1)
    if not layout.rows:
        raise InputError(f"no line matches {option('pattern')}")
    return rows_table(rows, layout, replace(options, ragged=True), "line", _WORDS)


def _split(lines: Iterable[str], delimiter: str, first: int, width: int) -> Iterator[Row]:
    """The rows of `lines`. Their quotes are checked once the table's `width` is known."""
    if delimiter == _WORDS:
        fields = ([word[word.lastgroup or 0] for word in _WORD.finditer(text)] for text in lines)
        yield from enumerate(fields, first)
        return
    if delimiter == _ALIGNED:
        yield from enumerate((re.split(r"\s{2,}|\t", text.strip()) for text in lines), first)
        return
    # pandas' reader cannot tell the line of a row, nor how many fields it had.
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=width > 0)
    line = first
    try:
        for row in reader:
            following = first + reader.line_num
            if following > line + 1:  # two stray quotes make valid CSV that hides rows
                for text in (text for field in row for text in field.split("\n")[1:]):
                    if len(inner := text.split(delimiter)) == width and any(map(form, inner)):
                        cause = f"a quote opened here swallows the row {quoted(text)}"
                        raise InputError(f"line {line}: {cause}")
            yield line, row
            line = following
    except csv.Error as error:
        if width:
            cause = f"not valid CSV ({error}). Look for a stray quote"
            raise InputError(f"line {line}: {cause}") from None


def _split_best(lines: Lines, options: Options) -> tuple[str, Layout]:
    """The first delimiter that gives a header, or else the first that gives values."""

    @lru_cache
    def split_at(delimiter: str) -> Layout:
        layout = find_layout(_split(lines(), delimiter, 1, 0), options)
        return _fitted(layout, delimiter, options) if layout.header else layout

    def has_header(delimiter: str, least_width: int) -> bool:
        header, _, width = split_at(delimiter)
        return len(header or []) == width >= least_width

    if options.delimiter:
        return options.delimiter, split_at(options.delimiter)
    for delimiter in _DELIMITERS:
        header, rows, _ = layout = split_at(delimiter)
        if header and header[1:] and any(row[1:] for _, row in rows[:2]):
            return delimiter, layout
    whole, spaced = split_at("\t"), split_at(_WORDS)
    is_spaced_number = all(" " in row[0] and NUMBER.fullmatch(row[0]) for _, row in whole.rows)
    if whole.rows and is_spaced_number and (has_header(_WORDS, 2) or not whole.header):
        names = spaced.header or []
        if not names or (role(" ".join(names)) and {"slot", "count"} != {*map(role, names)}):
            line, (field, *_) = whole.rows[0]
            raise InputError(
                f"line {line}: cannot tell whether {quoted(field)} is one field or several. "
                f"Set {option('delimiter')} to 'space' for several, or to ';' for one"
            )
    for delimiter, least_width in [(_WORDS, 2), (_ALIGNED, 2), ("\t", 1)]:
        if has_header(delimiter, least_width):
            return delimiter, split_at(delimiter)
    # If a time opens the line, then what follows it is the delimiter.
    for delimiter in _DELIMITERS:
        _, rows, width = layout = split_at(delimiter)
        opening = form(rows[-1][1][0]) if width > 1 else None
        is_decimal_mark = delimiter == options.decimal and opening == "number"
        if width > 1 and (opening or not _opens_with_value(spaced)) and not is_decimal_mark:
            return delimiter, layout
    return ("\t", whole) if whole.rows and spaced.width < 2 else (_WORDS, spaced)


def _opens_with_value(layout: Layout) -> bool:
    return 2 * sum(bool(form(row[0])) for _, row in layout.rows) > len(layout.rows)


def _fitted(layout: Layout, delimiter: str, options: Options) -> Layout:
    """`layout` with a name for each field of the rows, or with none if its header is a title."""
    header, rows, width = [*(layout.header or [])], layout.rows, layout.width
    usual = next(row for _, row in rows if len(row) == width and any(map(form, row)))
    is_spaced = delimiter in (_WORDS, _ALIGNED)
    if is_spaced and header[0] in ("#", "%", "//") and len(header) > width:
        del header[0]
    for index, field in enumerate(usual if is_spaced else []):
        if form(field) == "stamp" and words(" ".join(header[index : index + 2])) == [
            "date",
            "time",
        ]:
            del header[index]
    # R, and pandas in print, give the row numbers no name.
    numbers = [row[0] for _, row in rows if len(row) == len(header) + 1 and row[-1]]
    counting = [[str(start + index) for index in range(len(rows))] for start in (0, 1)]
    has_decimal_commas = delimiter == "," and all(row[1].isdecimal() for _, row in rows if row[1:])
    if len(rows) > 2 and numbers in counting and not has_decimal_commas:
        header.insert(0, "")
    pairs = zip(header, usual, strict=False)
    is_named = any(is_known(name, options) and form(field) for name, field in pairs)
    is_short = len(header) < min(len(row) for _, row in rows if any(map(form, row)))
    is_title = is_short or (is_spaced and _PROSE.search(" ".join(usual)))
    if (is_title and not is_named) or (is_spaced and len(header) > width):
        return Layout(None, rows, width)
    return Layout(header, rows, width)


def _comma_splits_times(layout: Layout, options: Options) -> bool:
    """Whether the comma in 09:41:07,250 is a decimal mark, as Python's logging writes it."""
    texts = [",".join(row) for _, row in layout.rows if not any(map(_COMMA_IN_TIME.search, row))]
    found = [*filter(None, map(_COMMA_IN_TIME.search, texts))]
    if 2 * len(found) <= len(layout.rows):
        return False
    after = found[0].string[found[0].end() :]
    is_logging = re.match(rf"[^,]*{_LEVEL}|\]? \S+ ", after)
    has_name = any(len(row) <= len(layout.header or []) for _, row in layout.rows)
    if options.decimal == "." or (has_name and not is_logging):
        return False
    if options.decimal or layout.header or re.match(r"[^,]", after) or re.search(_LEVEL, after):
        return True
    raise InputError(
        f"line {layout.rows[0][0]}: cannot tell whether {quoted(found[0][2])} is a fraction of the "
        f"second or a field of its own. Set {option('decimal')} to ',' for a fraction, or to '.' "
        "for a field"
    )


def _with_points(lines: Lines) -> Iterator[str]:
    return (_COMMA_IN_TIME.sub(r"\1.\2", text, count=1) for text in lines())


def _alike(rows: Iterator[Row]) -> Iterator[Row]:
    """`rows` of free text, which count as packets only if they are all the same message."""
    first: tuple[int, str, str] | None = None
    for line, row in rows:
        text = " ".join(row)
        if (message := _without_numbers(text.translate(_ZEROS))) is None:
            continue
        first = first or (line, text, message)
        if message != first[2]:
            raise InputError(
                f"line {line}: {quoted(text)} is another kind of message than line {first[0]}, "
                f"{quoted(first[1])}. Set {option('pattern')} to a regular expression that finds "
                f"the lines of packets, or {option('delimiter')} if each is a row of a table"
            )
        yield line, row


@lru_cache(4096)
def _without_numbers(text: str) -> str | None:
    """`text` without its times and numbers, hexadecimal ones included, or None if it is blank."""
    if NO_CONTENT.fullmatch(text):
        return None
    numbers = r"(?i)[-+]?(?:\b(?:0x)?[0-9a-f]+\b|\d)|[\s.,]"
    return re.sub(numbers, "", STAMP.sub("", text))
