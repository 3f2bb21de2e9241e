"""Read JSON as a table. Nested values have names such as "frames.0.time"."""

import json
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

from mcra_gym.support.checks import InputError
from mcra_gym.traces import files
from mcra_gym.traces.messages import option, quoted
from mcra_gym.traces.names import GAP_WORDS, PACKET_WORDS, RECEIVERS, TIME_WORDS, mentions
from mcra_gym.traces.reading import Options
from mcra_gym.traces.table import MAX_COLUMNS, SAMPLE_ROWS, Layout, Row, Table, form, rows_table
from mcra_gym.traces.text import Lines

Record = dict[str, str]

# Numbers stay text, because pandas' floats would lose the last digits of an epoch time.
_JSON = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)
# A line of free text may begin with a bracket too, but has text after the closing one.
_START = re.compile(r'\s*(\{\s*["}]|\[\s*[\[{]|\[(?![^\]\n]*\][ \t]*[^\s]))')
_INDEX = re.compile(r"(?<=\.)\d+(?![^.])")
_EPOCH = re.compile(r"1\d{9}(\d{3}){0,3}(\.\d+)?")
_HINTS = f"{TIME_WORDS}|{GAP_WORDS}|{PACKET_WORDS}|counts?"  # of the columns to keep of very many


def is_json(lines: Lines) -> bool:
    """Whether a file begins as JSON, also under a fence or comment, or most of its lines do."""
    head = [text[:4096] for text in islice(filter(str.strip, lines()), 20)]
    start = "".join(head[1:] if head and head[0].startswith(("```", "//")) else head)
    return bool(_START.match(start)) or 2 * sum(t[:2] == '{"' for t in head) > len(head)


def json_table(lines: Lines, options: Options) -> Table:
    document = _document(lines, options.sheet)
    row_name = "line" if document is None else "record"

    def values() -> Iterator[tuple[int, Any]]:
        if document is not None:
            return enumerate(document, 1)
        return ((n, _decoded(text, n)) for n, text in enumerate(lines(), 1) if text.strip())

    starred = [part for part in (options.column or "").split("+") if "*" in part.split(".")]

    def records() -> Iterator[tuple[int, Record]]:
        seen: set[str] = set()
        for number, value in values():
            record = _flattened({"row": value} if isinstance(value, list) else value)
            if not options.column and (new := {name for name in record if record[name]} - seen):
                _refuse_lists_of_packets(record, new, f"{row_name} {number}")
                seen |= new
            for entry in _entries(record, starred[-1] if starred else "", f"{row_name} {number}"):
                yield number, entry

    sample = (record for _, record in islice(records(), SAMPLE_ROWS))
    names = [*dict.fromkeys(name for record in sample for name in record if record[name])]
    later = (n for n in names[MAX_COLUMNS:] if n == options.column or mentions(n, _HINTS))
    names = [*names[:MAX_COLUMNS], *islice(later, MAX_COLUMNS)]

    def rows() -> Iterator[Row]:
        # The last field keeps a record that lacks every column from passing for a blank row.
        return ((n, [*(record.get(name, "") for name in names), "{}"]) for n, record in records())

    return rows_table(rows, Layout(names, [*islice(rows(), SAMPLE_ROWS)], 0), options, row_name)


def _document(lines: Lines, sheet: str | None) -> list[Any] | None:
    """The records of a file that is one JSON document, or None for JSON Lines."""
    first, second, *_ = [*islice(filter(str.strip, lines()), 2), "", ""]
    is_closed = first.count("{") + first.count("[") == first.count("}") + first.count("]")
    if second and (is_closed or (first.rstrip()[-1] == "}" and second[0] == "{")):
        return None
    size, parts = 0, []
    for text in lines():
        files.check_size(size := size + len(text), files.MAX_DOCUMENT_BYTES, "the JSON document")
        parts.append(text)
    return _records(_decoded("".join(parts), 1), sheet)


def _decoded(text: str, line: int) -> Any:
    try:
        return _JSON.decode(text.rstrip())
    except json.JSONDecodeError as error:
        is_stray = not text.lstrip().startswith(("{", "["))
        advice = f". Pick the lines of packets with {option('pattern')}" if is_stray else ""
        line += error.lineno - 1
        raise InputError(f"line {line}: not valid JSON ({error.msg}){advice}") from None


def _records(document: Any, sheet: str | None) -> list[Any]:
    """The records of a list, of an object that wraps one, or of an object of columns."""
    if not isinstance(document, dict):
        return document if isinstance(document, list) else [document]
    if all(isinstance(document.get(key), list) for key in ("columns", "data")):  # from pandas
        return [dict(zip(document["columns"], row, strict=False)) for row in document["data"]]
    if _is_indexed(document):
        return [*document.values()]
    lists = {k: _records(v, None) for k, v in document.items() if _is_indexed(v)}
    tables = {k: v for k, v in lists.items() if v and isinstance(v[0], list | dict)}
    if not lists:
        inner = {k: _records(v, None) for k, v in document.items() if isinstance(v, dict)}
        tables = {k: v for k, v in inner.items() if len(v) > 1}
    if sheet or tables or len(set(map(len, lists.values()))) > 1:
        parts = tables if tables and not sheet else lists | tables
        return parts[files.chosen_part([*parts], sheet)]
    rows = zip(*lists.values(), strict=True)
    return [dict(zip(lists, row, strict=True)) for row in rows] or [document]


def _is_indexed(part: Any) -> bool:
    """Whether `part` is a list, or an object in which pandas has numbered the rows."""
    is_numbered = isinstance(part, dict) and all(k.isdecimal() and len(k) < 9 for k in part)
    return isinstance(part, list) or (is_numbered and "0" in part)


def _flattened(value: Any, name: str = "") -> Record:
    """The values in `value` as text. An empty list or object has an empty one."""
    if not value or not isinstance(value, dict | list):
        return {name[1:]: str(value).strip() if isinstance(value, str | bool) else ""}
    parts = value.items() if isinstance(value, dict) else enumerate(value)
    return {k: v for key, part in parts for k, v in _flattened(part, f"{name}.{key}").items()}


def _entries(record: Record, column: str, where: str, start: int = 0) -> Iterator[Record]:
    """A record for each entry of the lists that `column` marks with *, with the outer values."""
    if (star := column.find("*", start)) < 0:
        yield record
        return
    prefix, outer = column[:star], {}
    by_index: dict[str, Record] = defaultdict(dict)
    for name, value in record.items():
        if name.startswith(prefix) and (index := _INDEX.match(name, star)):
            by_index[index[0]][f"{prefix}*{name[index.end() :]}"] = value
        else:
            outer[name] = value
    if not by_index and record.get(prefix[:-1]) != "":
        raise InputError(f"{where}: there is no list {quoted(prefix[:-1])}")
    for entry in by_index.values():
        yield from _entries(outer | entry, column, where, star + 1)


def _refuse_lists_of_packets(record: Record, names: Iterable[str], where: str) -> None:
    """Refuse to take `record` for one packet if any of `names` may be a second one in a list."""
    columns = []
    for name in names:
        *lists, leaf = _INDEX.split(name)
        indexes = _INDEX.findall(name)
        if lists and mentions(lists[-1].rstrip(".").rpartition(".")[2], RECEIVERS):
            indexes.pop()
        if record[name] and any(index != "0" for index in indexes):
            is_time = form(record[name]) in ("stamp", "clock") or _EPOCH.fullmatch(record[name])
            is_timed = is_time or mentions(leaf or lists[-1], f"{TIME_WORDS}|offset")
            if is_timed or mentions(lists[-1], f"{PACKET_WORDS}|rxpk|readings|row"):
                columns.append((not is_timed, _INDEX.sub("*", name, len(indexes))))
    if columns:
        raise InputError(
            f"{where}: the packets may lie in nested lists. Set {option('column')} to "
            f"{min(columns)[1]!r} or the like if each entry is a packet, or to a column outside "
            "the lists if each record is one"
        )
